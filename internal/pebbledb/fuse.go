package pebbledb

import (
	"errors"
	"io/fs"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// fusedFS hides write errors from Pebble, which would panic with its locks held
// or retry without end. The first one fails the session instead, and from then
// on every change is dropped and said to have worked.
type fusedFS struct {
	vfs.FS
	session *session
}

// change runs op unless the session has failed, and fails it if op does.
func (f *fusedFS) change(op func() error) error {
	if f.session.failure() == nil {
		if err := op(); err != nil {
			f.session.fail(err)
		}
	}
	return nil
}

// create is change for a call that opens a file.
func (f *fusedFS) create(open func() (vfs.File, error)) (vfs.File, error) {
	var file vfs.File
	_ = f.change(func() error {
		opened, err := open()
		if err == nil {
			file = opened
		}
		return err
	})
	if file == nil {
		file = vfs.NewMemFile(nil)
	}
	return &fusedFile{file, f}, nil
}

func (f *fusedFS) Create(name string, c vfs.DiskWriteCategory) (vfs.File, error) {
	return f.create(func() (vfs.File, error) { return f.FS.Create(name, c) })
}

func (f *fusedFS) OpenReadWrite(name string, c vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return f.create(func() (vfs.File, error) { return f.FS.OpenReadWrite(name, c, opts...) })
}

func (f *fusedFS) ReuseForWrite(from, to string, c vfs.DiskWriteCategory) (vfs.File, error) {
	return f.create(func() (vfs.File, error) { return f.FS.ReuseForWrite(from, to, c) })
}

func (f *fusedFS) OpenDir(name string) (vfs.File, error) {
	return f.create(func() (vfs.File, error) { return f.FS.OpenDir(name) })
}

func (f *fusedFS) Link(from, to string) error {
	return f.change(func() error { return f.FS.Link(from, to) })
}

func (f *fusedFS) Rename(from, to string) error {
	return f.change(func() error { return f.FS.Rename(from, to) })
}

func (f *fusedFS) MkdirAll(dir string, perm os.FileMode) error {
	return f.change(func() error { return f.FS.MkdirAll(dir, perm) })
}

func (f *fusedFS) RemoveAll(name string) error {
	return f.change(func() error { return f.FS.RemoveAll(name) })
}

func (f *fusedFS) Remove(name string) error {
	return f.change(func() error {
		if err := f.FS.Remove(name); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
}

func (f *fusedFS) Unwrap() vfs.FS { return f.FS }

type fusedFile struct {
	vfs.File
	fs *fusedFS
}

func (f *fusedFile) Write(p []byte) (int, error) {
	return len(p), f.fs.change(func() error {
		_, err := f.File.Write(p)
		return err
	})
}

func (f *fusedFile) WriteAt(p []byte, offset int64) (int, error) {
	return len(p), f.fs.change(func() error {
		_, err := f.File.WriteAt(p, offset)
		return err
	})
}

func (f *fusedFile) Sync() error     { return f.fs.change(f.File.Sync) }
func (f *fusedFile) SyncData() error { return f.fs.change(f.File.SyncData) }

func (f *fusedFile) SyncTo(length int64) (full bool, _ error) {
	_ = f.fs.change(func() (err error) {
		full, err = f.File.SyncTo(length)
		return err
	})
	return full, nil
}

func (f *fusedFile) Close() error {
	err := f.File.Close()
	return f.fs.change(func() error { return err })
}
