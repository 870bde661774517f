package vfs

import (
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

type memFile struct {
	fs      *Mem
	node    *node
	name    string
	appends bool
	pos     int64
	closed  bool
}

func (f *memFile) do(op string, fn func() error) error {
	return f.fs.do(op, f.name, func() error {
		if f.closed {
			return fs.ErrClosed
		}
		return fn()
	})
}

func (f *memFile) Name() string { return f.name }

func (f *memFile) Read(p []byte) (int, error) {
	n, err := f.ReadAt(p, f.pos)
	f.pos += int64(n)
	if n > 0 {
		return n, nil
	}
	return n, err
}

func (f *memFile) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.do("read", func() error {
		if f.node.mode.IsDir() {
			return syscall.EISDIR
		}
		if off < 0 {
			return fs.ErrInvalid
		}
		n = copy(p, f.node.data[min(off, int64(len(f.node.data))):])
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *memFile) Write(p []byte) (n int, err error) {
	err = f.do("write", func() error {
		if f.appends {
			f.pos = int64(len(f.node.data))
		}
		n = f.node.write(p, f.pos)
		f.pos += int64(n)
		return nil
	})
	return n, err
}

func (f *memFile) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.do("write", func() error {
		n = f.node.write(p, off)
		return nil
	})
	return n, err
}

func (n *node) write(p []byte, off int64) int {
	if gap := off + int64(len(p)) - int64(len(n.data)); gap > 0 {
		n.data = append(n.data, make([]byte, gap)...)
	}
	n.modified = time.Now()
	return copy(n.data[off:], p)
}

func (f *memFile) Truncate(size int64) error {
	return f.do("truncate", func() error {
		f.node.write(nil, size)
		f.node.data = slices.Clip(f.node.data[:size])
		return nil
	})
}

func (f *memFile) Stat() (info fs.FileInfo, err error) {
	err = f.do("stat", func() error {
		info = f.node.info(filepath.Base(f.name))
		return nil
	})
	return info, err
}

func (f *memFile) Sync() error { return f.do("sync", func() error { return nil }) }

func (f *memFile) Map(size int64) (data []byte, unmap func() error, err error) {
	err = f.do("mmap", func() error {
		if size > int64(len(f.node.data)) {
			return io.ErrUnexpectedEOF
		}
		data = f.node.data[:size:size]
		return nil
	})
	return data, func() error { return nil }, err
}

func (f *memFile) TryLock(exclusive bool) (ok bool, err error) {
	err = f.do("lock", func() error {
		for holder, alone := range f.node.locks {
			if holder != f && (alone || exclusive) {
				return nil
			}
		}
		if f.node.locks == nil {
			f.node.locks = map[*memFile]bool{}
		}
		f.node.locks[f], ok = exclusive, true
		return nil
	})
	return ok, err
}

func (f *memFile) Close() error {
	return f.do("close", func() error {
		f.closed = true
		delete(f.node.locks, f)
		return nil
	})
}

func (n *node) info(name string) fs.FileInfo {
	return memInfo{name: name, size: int64(len(n.data)), modified: n.modified, node: n}
}

type memInfo struct {
	name     string
	size     int64
	modified time.Time
	node     *node
}

func (i memInfo) Name() string       { return i.name }
func (i memInfo) Size() int64        { return i.size }
func (i memInfo) Mode() fs.FileMode  { return i.node.mode }
func (i memInfo) ModTime() time.Time { return i.modified }
func (i memInfo) IsDir() bool        { return i.node.mode.IsDir() }
func (i memInfo) Sys() any           { return i.node }
