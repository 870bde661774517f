package remote

import (
	"bytes"
	"io"
	"os"
)

const maxInMemory = 4 << 20

// A spool holds a request: in memory while it is small, and else in a temporary
// file. Memory then buffers the writes, and holds the end of the request.
type spool struct {
	memory        []byte
	file          *os.File
	removeOnClose bool // The file could not be removed while open, as on Windows.
	size          int64
}

func (s *spool) Write(p []byte) (n int, err error) {
	s.size += int64(len(p))
	if len(s.memory)+len(p) <= maxInMemory {
		s.memory = append(s.memory, p...)
		return len(p), nil
	}
	if s.file == nil {
		s.file, err = os.CreateTemp("", "tmp_gitkeel_push_")
		if err != nil {
			return 0, err
		}
		// Without a name, the file cannot outlive a process that is killed.
		s.removeOnClose = os.Remove(s.file.Name()) != nil
	}
	if _, err := s.file.Write(s.memory); err != nil {
		return 0, err
	}
	s.memory = s.memory[:0]
	return s.file.Write(p)
}

// ReadAt reads the file, and after it what is still in memory.
func (s *spool) ReadAt(p []byte, offset int64) (n int, err error) {
	inFile := s.size - int64(len(s.memory))
	if offset < inFile {
		n, err = s.file.ReadAt(p[:min(int64(len(p)), inFile-offset)], offset)
		if err != nil || n == len(p) {
			return n, err
		}
	}
	more, err := bytes.NewReader(s.memory).ReadAt(p[n:], offset+int64(n)-inFile)
	return n + more, err
}

// reader returns a reader of the request. If sent is set, each read tells it how
// far the request has been read.
func (s *spool) reader(sent func(done, total int64)) *io.SectionReader {
	if sent == nil {
		return io.NewSectionReader(s, 0, s.size)
	}
	return io.NewSectionReader(reportingReader{s, sent}, 0, s.size)
}

func (s *spool) Close() {
	if s.file != nil {
		_ = s.file.Close()
	}
	if s.removeOnClose {
		_ = os.Remove(s.file.Name())
	}
}

type reportingReader struct {
	*spool
	sent func(done, total int64)
}

func (r reportingReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.spool.ReadAt(p, offset)
	r.sent(offset+int64(n), r.size)
	return n, err
}
