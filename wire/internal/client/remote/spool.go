package remote

import (
	"bytes"
	"io"
	"os"
)

const maxInMemory = 4 << 20

// A spool holds a request: in memory while it is small, else in a temporary file.
type spool struct {
	memory []byte
	file   *os.File
	named  bool // The file could not be removed while open.
	size   int64
}

func (s *spool) Write(p []byte) (n int, err error) {
	s.size += int64(len(p))
	if len(s.memory)+len(p) <= maxInMemory {
		s.memory = append(s.memory, p...)
		return len(p), nil
	}
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "tmp_gitkeel_push_"); err != nil {
			return 0, err
		}
		s.named = os.Remove(s.file.Name()) != nil
	}
	if _, err := s.file.Write(s.memory); err != nil {
		return 0, err
	}
	s.memory = s.memory[:0]
	return s.file.Write(p)
}

// ReadAt reads the file, and after it what is still in memory.
func (s *spool) ReadAt(p []byte, offset int64) (n int, err error) {
	filed := s.size - int64(len(s.memory))
	if offset < filed {
		if n, err = s.file.ReadAt(p[:min(int64(len(p)), filed-offset)], offset); err != nil || n == len(p) {
			return n, err
		}
	}
	more, err := bytes.NewReader(s.memory).ReadAt(p[n:], offset+int64(n)-filed)
	return n + more, err
}

// reader returns the request, and tells sent, if it is set, how far it has been read.
func (s *spool) reader(sent func(done, total int64)) *io.SectionReader {
	if sent == nil {
		return io.NewSectionReader(s, 0, s.size)
	}
	return io.NewSectionReader(reporter{s, sent}, 0, s.size)
}

func (s *spool) Close() {
	if s.file != nil {
		_ = s.file.Close()
	}
	if s.named {
		_ = os.Remove(s.file.Name())
	}
}

type reporter struct {
	*spool
	sent func(done, total int64)
}

func (r reporter) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.spool.ReadAt(p, offset)
	r.sent(offset+int64(n), r.size)
	return n, err
}
