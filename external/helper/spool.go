package helper

import (
	"bytes"
	"io"
	"os"

	"github.com/gitkeel/gitkeel/object"
)

// maxInMemory is the size above which a spool moves to a file.
const maxInMemory = 1 << 20

// A spool holds one object's content on its way to or from a helper.
type spool struct {
	dir  string // Where the file goes, if it can.
	size int64
	mem  []byte
	file *os.File
	name string // Set if the file could not be removed while open.
}

// fill appends all of r, which is expected to hold about size bytes.
func (s *spool) fill(r io.Reader, size int64) error {
	_, err := io.CopyBuffer(s, r, make([]byte, min(max(size, 1), 128<<10)))
	return err
}

func (s *spool) Write(p []byte) (int, error) {
	s.size += int64(len(p))
	if s.size <= maxInMemory {
		s.mem = append(s.mem, p...)
		return len(p), nil
	}
	if s.file == nil {
		if err := s.spill(); err != nil {
			return 0, err
		}
	}
	return s.file.Write(p)
}

func (s *spool) spill() (err error) {
	const pattern = "tmp_odb_"
	if s.file, err = os.CreateTemp(s.dir, pattern); err != nil {
		if s.file, err = os.CreateTemp("", pattern); err != nil {
			return err
		}
	}
	if os.Remove(s.file.Name()) != nil {
		s.name = s.file.Name()
	}
	_, err = s.file.Write(s.mem)
	s.mem = nil
	return err
}

// reader returns the content from its start. Each read but the last fills its buffer.
func (s *spool) reader() io.Reader {
	if s.file != nil {
		return io.NewSectionReader(s.file, 0, s.size)
	}
	return bytes.NewReader(s.mem)
}

// open hands the spool over to a reader.
func (s *spool) open(info object.Info) *object.Reader {
	return &object.Reader{Info: info, ReadCloser: struct {
		io.Reader
		io.Closer
	}{s.reader(), s}}
}

// Close empties the spool, which can then be filled again.
func (s *spool) Close() (err error) {
	if s.file != nil {
		err = s.file.Close()
	}
	if s.name != "" {
		_ = os.Remove(s.name)
	}
	*s = spool{dir: s.dir}
	return err
}
