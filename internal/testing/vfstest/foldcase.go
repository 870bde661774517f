package vfstest

import (
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// FoldCase is a file system that ignores letter case in names and remembers how
// each was first spelled, as those of macOS and Windows usually do. It lists a
// directory for each part of each name, so it suits only small tests.
type FoldCase struct{ vfs.FS }

// stored returns name with each part that exists spelled as its directory lists it.
func (f FoldCase) stored(name string) string {
	dir, base := filepath.Split(name)
	parent := filepath.Dir(name)
	if parent == name {
		return name
	}
	if base == "" { // A final separator has a meaning, so it stays.
		return f.stored(filepath.Clean(dir)) + string(filepath.Separator)
	}
	parent = f.stored(parent)
	entries, _ := f.FS.ReadDir(parent) // The call that follows reports any failure.
	for _, e := range entries {
		if strings.EqualFold(e.Name(), base) {
			return filepath.Join(parent, e.Name())
		}
	}
	return filepath.Join(parent, base)
}

// OpenFile implements [vfs.FS].
func (f FoldCase) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	return f.FS.OpenFile(f.stored(name), flag, perm)
}

// Stat implements [vfs.FS].
func (f FoldCase) Stat(name string) (fs.FileInfo, error) { return f.FS.Stat(f.stored(name)) }

// Lstat implements [vfs.FS].
func (f FoldCase) Lstat(name string) (fs.FileInfo, error) { return f.FS.Lstat(f.stored(name)) }

// ReadDir implements [vfs.FS].
func (f FoldCase) ReadDir(name string) ([]fs.DirEntry, error) { return f.FS.ReadDir(f.stored(name)) }

// Mkdir implements [vfs.FS].
func (f FoldCase) Mkdir(name string, perm fs.FileMode) error { return f.FS.Mkdir(f.stored(name), perm) }

// Remove implements [vfs.FS].
func (f FoldCase) Remove(name string) error { return f.FS.Remove(f.stored(name)) }

// Rename implements [vfs.FS].
func (f FoldCase) Rename(from, to string) error { return f.FS.Rename(f.stored(from), f.stored(to)) }

// Link implements [vfs.FS].
func (f FoldCase) Link(from, to string) error { return f.FS.Link(f.stored(from), f.stored(to)) }

// Readlink implements [vfs.FS].
func (f FoldCase) Readlink(name string) (string, error) { return f.FS.Readlink(f.stored(name)) }

// Chtimes implements [vfs.FS].
func (f FoldCase) Chtimes(name string, modified time.Time) error {
	return f.FS.Chtimes(f.stored(name), modified)
}

// RealPath implements [vfs.FS].
func (f FoldCase) RealPath(name string) (string, error) { return f.FS.RealPath(f.stored(name)) }

// SyncDir implements [vfs.FS].
func (f FoldCase) SyncDir(name string) error { return f.FS.SyncDir(f.stored(name)) }
