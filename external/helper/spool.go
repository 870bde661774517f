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

	inTempDir bool // Writing in dir has failed, so the file is in the system's.
}

// fill appends all of r, which is expected to hold about size bytes.
func (s *spool) fill(r io.Reader, size int64) error {
	_, err := io.CopyBuffer(s, r, make([]byte, min(max(size, 1), 128<<10)))
	return err
}

func (s *spool) Write(p []byte) (int, error) {
	if s.size+int64(len(p)) <= maxInMemory {
		s.mem = append(s.mem, p...)
		s.size += int64(len(p))
		return len(p), nil
	}
	err := s.appendToFile(p)
	if err != nil && s.dir != "" && !s.inTempDir {
		// The repository's disk may be full or read-only, and that must not stop a read.
		s.inTempDir = true
		if err = s.moveTo(""); err == nil {
			err = s.appendToFile(p)
		}
	}
	if err != nil {
		return 0, err
	}
	s.size += int64(len(p))
	return len(p), nil
}

func (s *spool) appendToFile(p []byte) error {
	if s.file == nil {
		if err := s.moveTo(s.dir); err != nil {
			return err
		}
	}
	_, err := s.file.WriteAt(p, s.size)
	return err
}

// moveTo copies the content so far into a new file in dir, and goes on with that.
// An empty dir is the system's temporary one.
func (s *spool) moveTo(dir string) error {
	file, err := os.CreateTemp(dir, "tmp_odb_")
	if err != nil {
		return err
	}
	moved := spool{dir: s.dir, size: s.size, file: file, inTempDir: s.inTempDir}
	if os.Remove(file.Name()) != nil {
		moved.name = file.Name()
	}
	if _, err := io.Copy(file, s.reader()); err != nil {
		_ = moved.Close()
		return err
	}
	_ = s.Close() // Its content has been read.
	*s = moved
	return nil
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
