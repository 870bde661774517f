package pack

import (
	"errors"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

type syncCounter struct {
	vfs.File
	syncs int
	err   error
}

func (f *syncCounter) Write(p []byte) (int, error) { return len(p), nil }

func (f *syncCounter) Sync() error {
	f.syncs++
	return f.err
}

func TestWriteBehind(t *testing.T) {
	for _, c := range []struct {
		size, syncs int
		err         error
	}{{syncStep - 1, 0, nil}, {syncStep, 1, nil}, {syncStep, 1, syscall.EIO}} {
		file := &syncCounter{err: c.err}
		w := &writeBehind{file: file}
		if _, err := w.Write(make([]byte, c.size)); err != nil {
			t.Fatal(err)
		}
		if err := w.wait(); !errors.Is(err, c.err) || file.syncs != c.syncs {
			t.Errorf("%d bytes: %d syncs, %v", c.size, file.syncs, err)
		}
	}
}
