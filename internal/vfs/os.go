package vfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"
)

// OS is the operating system's file system.
type OS struct{ sharing Sharing }

// OpenFile implements [FS].
func (o OS) OpenFile(name string, flag int, perm fs.FileMode) (File, error) {
	f, err := openFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	if err := o.sharing.applyToOpened(f, flag, perm); err != nil {
		return nil, errors.Join(err, f.Close(), os.Remove(name))
	}
	return &osFile{File: f}, nil
}

// Stat implements [FS].
func (OS) Stat(name string) (fs.FileInfo, error) { return os.Stat(name) }

// Lstat implements [FS].
func (OS) Lstat(name string) (fs.FileInfo, error) { return os.Lstat(name) }

// ReadDir implements [FS].
func (OS) ReadDir(name string) ([]fs.DirEntry, error) { return os.ReadDir(name) }

// Mkdir implements [FS].
func (o OS) Mkdir(name string, perm fs.FileMode) error {
	if err := os.Mkdir(name, perm); err != nil || o.sharing.Mode == 0 {
		return err
	}
	dir, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(o.sharing.apply(dir), dir.Close())
}

// Remove implements [FS].
func (OS) Remove(name string) error { return remove(name) }

// Rename implements [FS].
func (OS) Rename(oldName, newName string) error { return rename(oldName, newName) }

// Link implements [FS].
func (OS) Link(oldName, newName string) error { return os.Link(oldName, newName) }

// Readlink implements [FS].
func (OS) Readlink(name string) (string, error) { return os.Readlink(name) }

// Chtimes implements [FS].
func (OS) Chtimes(name string, modified time.Time) error {
	err := os.Chtimes(name, modified, modified)
	if errors.Is(err, fs.ErrPermission) && isNow(modified) && touch(name) {
		return nil
	}
	return err
}

func isNow(t time.Time) bool { return time.Since(t).Abs() < time.Second }

// RealPath implements [FS].
func (OS) RealPath(name string) (string, error) {
	if !filepath.IsAbs(name) {
		// Not filepath.Abs: it would drop "link/.." before the link is followed.
		wd, err := os.Getwd()
		if err != nil {
			return "", err
		}
		if filepath.IsLocal(name) || strings.HasPrefix(name, ".") {
			name = wd + string(filepath.Separator) + name
		}
	}
	name, err := filepath.EvalSymlinks(name)
	if err != nil {
		return "", err
	}
	return filepath.Abs(name)
}

// SyncDir implements [FS].
func (OS) SyncDir(name string) error { return syncDir(name) }

type osFile struct {
	*os.File
	locked atomic.Bool
}

// Close unlocks first. A child process that another goroutine is just starting
// shares the descriptor until its exec, and would keep the lock until then.
func (f *osFile) Close() error {
	if f.locked.Swap(false) {
		unlock(f.File)
	}
	return f.File.Close()
}

func (f *osFile) Map(size int64) ([]byte, func() error, error) {
	if size == 0 {
		return []byte{}, func() error { return nil }, nil
	}
	data, unmap, err := mapFile(f.File, size)
	if err != nil {
		return nil, nil, &fs.PathError{Op: "mmap", Path: f.Name(), Err: err}
	}
	return data, unmap, nil
}

func (f *osFile) TryLock(exclusive bool) (bool, error) {
	ok, err := tryLock(f.File, exclusive)
	if err != nil {
		return false, &fs.PathError{Op: "lock", Path: f.Name(), Err: err}
	}
	if ok {
		f.locked.Store(true)
	}
	return ok, nil
}
