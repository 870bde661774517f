package vfs

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Open opens a file for reading.
func Open(fsys FS, name string) (File, error) { return fsys.OpenFile(name, os.O_RDONLY, 0) }

// ReadFile returns a file's content.
func ReadFile(fsys FS, name string) ([]byte, error) {
	f, err := Open(fsys, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var buf bytes.Buffer
	_, err = buf.ReadFrom(f)
	return buf.Bytes(), err
}

// CreateTemp creates a file in dir whose name is prefix and a random suffix,
// open for reading and writing.
func CreateTemp(fsys FS, dir, prefix string, perm fs.FileMode) (File, error) {
	return fsys.OpenFile(filepath.Join(dir, prefix+rand.Text()[:16]), os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
}

// Discard closes and removes a temporary file. What it cannot remove is
// litter, which maintenance collects.
func Discard(fsys FS, f File) {
	_ = f.Close()
	_ = fsys.Remove(f.Name())
}

// Commit syncs and closes a temporary file and durably renames it to name. If
// it fails before the rename, it removes the file.
func Commit(fsys FS, f File, name string) error {
	err := errors.Join(f.Sync(), f.Close())
	if err == nil {
		err = fsys.Rename(f.Name(), name)
	}
	if err != nil {
		_ = fsys.Remove(f.Name())
		return err
	}
	return fsys.SyncDir(filepath.Dir(name))
}

// WriteFile replaces a file's content, atomically and durably.
func WriteFile(fsys FS, name string, data []byte, perm fs.FileMode) error {
	f, err := CreateTemp(fsys, filepath.Dir(name), "tmp_", perm)
	if err != nil {
		return err
	}
	if _, err := f.Write(data); err != nil {
		Discard(fsys, f)
		return err
	}
	return Commit(fsys, f, name)
}

// MkdirAll creates a directory and its parents, durably.
func MkdirAll(fsys FS, dir string) error {
	info, err := fsys.Stat(dir)
	parent := filepath.Dir(filepath.Clean(dir))
	switch {
	case err == nil && info.IsDir():
		return nil
	case err == nil:
		return &fs.PathError{Op: "mkdir", Path: dir, Err: syscall.ENOTDIR}
	case !Absent(err) || parent == dir:
		return err
	}
	if err := MkdirAll(fsys, parent); err != nil {
		return err
	}
	if err := fsys.Mkdir(dir, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := fsys.SyncDir(parent); err != nil {
		_ = fsys.Remove(dir) // Otherwise the next call would find it, and assume that it is durable.
		return err
	}
	return nil
}

// RemoveAll removes a file or a whole directory, if it is there.
func RemoveAll(fsys FS, name string) error {
	info, err := fsys.Lstat(name)
	if err == nil && info.IsDir() {
		var entries []fs.DirEntry
		entries, err = fsys.ReadDir(name)
		for _, e := range entries {
			if err := RemoveAll(fsys, filepath.Join(name, e.Name())); err != nil {
				return err
			}
		}
	}
	if err == nil {
		err = fsys.Remove(name)
	}
	if Absent(err) {
		return nil
	}
	return err
}

// LinkText returns what a symbolic link says, or "" if there is none at name.
func LinkText(fsys FS, name string) (string, error) {
	info, err := fsys.Lstat(name)
	if Absent(err) {
		return "", nil
	}
	if err != nil || info.Mode()&fs.ModeSymlink == 0 {
		return "", err
	}
	return fsys.Readlink(name)
}

// Follow returns where a chain of symbolic links ends, even if nothing is there.
// Replacing that file keeps the links.
func Follow(fsys FS, name string) (string, error) {
	const maxLinks = 8
	for range maxLinks {
		target, err := LinkText(fsys, name)
		if target == "" {
			return name, err
		}
		if !filepath.IsAbs(target) {
			dir, err := fsys.RealPath(filepath.Dir(name))
			if err != nil {
				return "", err
			}
			target = filepath.Join(dir, target)
		}
		name = target
	}
	return "", &fs.PathError{Op: "follow", Path: name, Err: syscall.ELOOP}
}

// SameFile reports whether two infos describe one file.
func SameFile(a, b fs.FileInfo) bool {
	if n, ok := a.Sys().(*node); ok {
		return n == b.Sys()
	}
	return os.SameFile(a, b)
}

// Unchanged reports whether two infos describe one version of one file. A nil
// info stands for an absent file.
func Unchanged(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// Lock waits for f's advisory lock, or for the context to end.
func Lock(ctx context.Context, f File, exclusive bool) error {
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		if ok, err := f.TryLock(exclusive); ok || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return &fs.PathError{Op: "lock", Path: f.Name(), Err: context.Cause(ctx)}
		case <-time.After(pause):
		}
	}
}
