// Package scratch makes temporary directories below "objects", for quarantines and
// gc, and removes those that a dead process has left behind.
//
// Each directory has a file named "owner". The process that made the directory holds
// an advisory lock on that file, which the system releases when the process dies. So
// [Sweep] knows that a directory is abandoned if it can take the lock.
//
// The file is empty at first, and the owner makes it one byte long once it has the
// lock. An empty file therefore means that the owner is just starting, or that locks
// do not work here. Such a directory counts as abandoned only after a day unchanged.
package scratch

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

const (
	prefix    = "tmp_objdir-gitkeel-" // Git too deletes old entries that begin with "tmp_".
	ownerFile = "owner"

	// maxIdle is how long a directory without a lock may stay unchanged.
	maxIdle = 24 * time.Hour
)

// Dir is a temporary directory.
type Dir struct {
	Path string

	fs   vfs.FS
	lock vfs.File
}

// New makes a directory in parent. The caller removes it.
func New(fsys vfs.FS, parent string) (*Dir, error) {
	d := &Dir{Path: filepath.Join(parent, prefix+rand.Text()[:12]), fs: fsys}
	if err := d.create(); err != nil {
		return nil, errors.Join(err, d.Remove())
	}
	return d, nil
}

// create makes the directory and its owner file, and takes the lock.
func (d *Dir) create() (err error) {
	if err := d.fs.Mkdir(d.Path, 0o777); err != nil {
		return err
	}
	d.lock, err = d.fs.OpenFile(filepath.Join(d.Path, ownerFile), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	if locked, _ := d.lock.TryLock(true); !locked {
		return nil // The file stays empty, so Sweep goes by the directory's age.
	}
	return d.lock.Truncate(1)
}

// Remove deletes the directory and all in it.
func (d *Dir) Remove() error {
	if d.lock != nil {
		_ = d.lock.Close()
	}
	return vfs.RemoveAll(d.fs, d.Path)
}

// Sweep removes the directories in parent that have been abandoned. What it
// cannot remove is left for the next time.
func Sweep(fsys vfs.FS, parent string) {
	entries, _ := fsys.ReadDir(parent)
	for _, e := range entries {
		dir := filepath.Join(parent, e.Name())
		if Is(e.Name()) && abandoned(fsys, dir) {
			_ = vfs.RemoveAll(fsys, dir)
		}
	}
}

// Is reports whether a name is that of one of these directories.
func Is(name string) bool { return strings.HasPrefix(name, prefix) }

// abandoned goes by the lock if the owner has marked that it took one, and otherwise
// by the directory's age.
func abandoned(fsys vfs.FS, dir string) bool {
	if f, err := vfs.Open(fsys, filepath.Join(dir, ownerFile)); err == nil {
		defer f.Close()
		if info, err := f.Stat(); err == nil && info.Size() > 0 {
			// A shared lock, because NFS grants no exclusive one on a file opened for reading.
			free, _ := f.TryLock(false)
			return free
		}
	}
	info, err := fsys.Stat(dir)
	return err == nil && time.Since(info.ModTime()) > maxIdle
}
