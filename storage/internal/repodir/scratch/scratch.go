// Package scratch makes temporary directories below "objects" that are known
// to be abandoned as soon as their process dies.
//
// The owner holds an advisory lock on the file "owner" inside, and makes it one
// byte long once it has the lock.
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
	prefix = "tmp_objdir-gitkeel-" // Git prunes "tmp_" litter too, in time.
	owner  = "owner"
)

// Dir is a temporary directory.
type Dir struct {
	Path string

	fs   vfs.FS
	lock vfs.File
}

// New makes a directory in parent.
func New(fsys vfs.FS, parent string) (*Dir, error) {
	d := &Dir{Path: filepath.Join(parent, prefix+rand.Text()[:12]), fs: fsys}
	err := fsys.Mkdir(d.Path, 0o777)
	if err == nil {
		d.lock, err = fsys.OpenFile(filepath.Join(d.Path, owner), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666)
	}
	if err == nil {
		// Where locks do not work the file stays empty, and only age tells.
		if ok, _ := d.lock.TryLock(true); ok {
			err = d.lock.Truncate(1)
		}
	}
	if err != nil {
		return nil, errors.Join(err, d.Remove())
	}
	return d, nil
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
		if dir := filepath.Join(parent, e.Name()); Is(e.Name()) && abandoned(fsys, dir) {
			_ = vfs.RemoveAll(fsys, dir)
		}
	}
}

// Is reports whether a name is that of one of these directories.
func Is(name string) bool { return strings.HasPrefix(name, prefix) }

func abandoned(fsys vfs.FS, dir string) bool {
	if f, err := vfs.Open(fsys, filepath.Join(dir, owner)); err == nil {
		defer f.Close()
		if info, err := f.Stat(); err == nil && info.Size() > 0 {
			free, _ := f.TryLock(false) // NFS grants no exclusive lock to a reader.
			return free
		}
	}
	info, err := fsys.Stat(dir)
	return err == nil && time.Since(info.ModTime()) > 24*time.Hour
}
