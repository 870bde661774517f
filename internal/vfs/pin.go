package vfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// ErrMoved means that a pinned directory is not at its path any more.
var ErrMoved = errors.New("the repository was moved or replaced while it was open")

// Pinned is a file system that ties some paths to the directories that were
// there when [Pin] was called. If one of those directories is renamed, deleted
// or replaced, even by an exact copy, every change below any of the paths fails
// with [ErrMoved]. Reads, and changes elsewhere, pass through unchecked.
//
// On a real Unix file system each directory is held open. That keeps its inode
// number from going to a successor. Changes are also made relative to the open
// directory, so one that races with a replacement still cannot reach the
// successor. On other file systems the check just precedes the change.
type Pinned struct {
	FS
	dirs []*pinnedDir // The longest path comes first.
}

type pinnedDir struct {
	path   string
	info   fs.FileInfo
	handle *os.File // Nil if the directory cannot be held open.
}

// changer is the part of an [FS] that changes files.
type changer interface {
	OpenFile(name string, flag int, perm fs.FileMode) (File, error)
	Mkdir(name string, perm fs.FileMode) error
	Remove(name string) error
	Rename(oldName, newName string) error
	Link(oldName, newName string) error
	Chtimes(name string, modified time.Time) error
	SyncDir(name string) error
}

// Pin pins directories, which are given by their real paths. The result is built
// on the innermost file system of fsys, without its wrappers or pins: see
// [Pinned.Beneath]. The caller closes it.
func Pin(fsys FS, paths ...string) (*Pinned, error) {
	p := &Pinned{FS: innermost(fsys)}
	for _, path := range slices.Compact(slices.Clone(paths)) {
		dir, err := pinDir(p.FS, path)
		if err != nil {
			p.Close()
			return nil, err
		}
		p.dirs = append(p.dirs, dir)
	}
	slices.SortFunc(p.dirs, func(a, b *pinnedDir) int { return len(b.path) - len(a.path) })
	return p, nil
}

func innermost(fsys FS) FS {
	if wrapper, ok := fsys.(Wrapper); ok {
		return innermost(wrapper.Unwrap())
	}
	return fsys
}

// Beneath returns the wrappers of fsys on top of p. In that order they see every
// call, and p can still make its changes relative to the open directories.
func (p *Pinned) Beneath(fsys FS) FS {
	if wrapper, ok := unpinned(fsys).(Wrapper); ok {
		return wrapper.Rewrap(p.Beneath(wrapper.Unwrap()))
	}
	return p
}

// unpinned returns fsys without any [Pinned], but with its other wrappers.
func unpinned(fsys FS) FS {
	switch fsys := fsys.(type) {
	case *Pinned:
		return fsys.FS
	case Wrapper:
		if pinnedIn(fsys) != nil {
			return fsys.Rewrap(unpinned(fsys.Unwrap()))
		}
	}
	return fsys
}

// pinnedIn returns the Pinned that fsys is or wraps, or nil.
func pinnedIn(fsys FS) *Pinned {
	switch fsys := fsys.(type) {
	case *Pinned:
		return fsys
	case Wrapper:
		return pinnedIn(fsys.Unwrap())
	}
	return nil
}

// Unwrap implements [Wrapper].
func (p *Pinned) Unwrap() FS { return p.FS }

// Rewrap implements [Wrapper]. The result shares p's open directories.
func (p *Pinned) Rewrap(inner FS) FS { return &Pinned{FS: inner, dirs: p.dirs} }

func pinDir(fsys FS, path string) (*pinnedDir, error) {
	handle, err := holdDir(fsys, path)
	if err != nil {
		return nil, err
	}
	if handle == nil {
		info, err := fsys.Stat(path)
		if err != nil {
			return nil, err
		}
		// On Windows an info looks up its file's id when it is first compared.
		SameFile(info, info)
		return &pinnedDir{path: path, info: info}, nil
	}
	info, err := handle.Stat()
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return &pinnedDir{path: path, info: info, handle: handle}, nil
}

// Close lets go of the directories. Later changes are still checked, as they are
// on a file system that cannot hold a directory open.
func (p *Pinned) Close() {
	for _, dir := range p.dirs {
		if dir.handle != nil {
			_ = dir.handle.Close() // Nothing was written through it.
		}
	}
}

// Check returns nil if every pinned directory is still at its path.
func (p *Pinned) Check() error {
	for _, dir := range p.dirs {
		info, err := p.Stat(dir.path)
		if err != nil && !Absent(err) {
			return err
		}
		// This error must not match Absent, which callers often take for success.
		if err != nil || !SameFile(dir.info, info) {
			return fmt.Errorf("%s: %w", dir.path, ErrMoved)
		}
	}
	return nil
}

// cutDir returns name relative to dir, and whether it is at or below dir. A
// final separator is kept.
func cutDir(name, dir string) (relative string, inside bool) {
	const separator = string(filepath.Separator)
	rest, ok := strings.CutPrefix(name, strings.TrimSuffix(dir, separator))
	if !ok || rest != "" && !os.IsPathSeparator(rest[0]) {
		return "", false
	}
	return "." + rest, true
}

// dirOf returns the innermost pinned directory that holds one of names, or nil.
func (p *Pinned) dirOf(names ...string) *pinnedDir {
	for _, dir := range p.dirs {
		for _, name := range names {
			if _, inside := cutDir(name, dir.path); inside {
				return dir
			}
		}
	}
	return nil
}

// change lets do change the named files, unless a pinned directory has moved.
func (p *Pinned) change(do func(changer) error, names ...string) error {
	dir := p.dirOf(names...)
	if dir == nil {
		return do(p.FS)
	}
	if err := p.Check(); err != nil {
		return err
	}
	if held, err := dir.throughHandle(p.FS, do); held {
		return err
	}
	return do(p.FS)
}

// OpenFile implements [FS].
func (p *Pinned) OpenFile(name string, flag int, perm fs.FileMode) (f File, err error) {
	if flag&(os.O_WRONLY|os.O_RDWR|os.O_CREATE|os.O_TRUNC) == 0 {
		return p.FS.OpenFile(name, flag, perm)
	}
	err = p.change(func(c changer) (err error) {
		f, err = c.OpenFile(name, flag, perm)
		return err
	}, name)
	return f, err
}

// Mkdir implements [FS]. It also refuses to bring back a parent of a pinned
// directory that has gone, as [MkdirAll] would.
func (p *Pinned) Mkdir(name string, perm fs.FileMode) error {
	for _, dir := range p.dirs {
		if _, isParent := cutDir(dir.path, name); !isParent {
			continue
		}
		if err := p.Check(); err != nil {
			return err
		}
	}
	return p.change(func(c changer) error { return c.Mkdir(name, perm) }, name)
}

// Remove implements [FS].
func (p *Pinned) Remove(name string) error {
	return p.change(func(c changer) error { return c.Remove(name) }, name)
}

// Rename implements [FS].
func (p *Pinned) Rename(oldName, newName string) error {
	return p.change(func(c changer) error { return c.Rename(oldName, newName) }, oldName, newName)
}

// Link implements [FS].
func (p *Pinned) Link(oldName, newName string) error {
	return p.change(func(c changer) error { return c.Link(oldName, newName) }, newName)
}

// Chtimes implements [FS].
func (p *Pinned) Chtimes(name string, modified time.Time) error {
	return p.change(func(c changer) error { return c.Chtimes(name, modified) }, name)
}

// SyncDir implements [FS].
func (p *Pinned) SyncDir(name string) error {
	return p.change(func(c changer) error { return c.SyncDir(name) }, name)
}

// RemoveOwn removes a file that the caller created through fsys. Unlike Remove,
// it follows a pinned directory that was moved, if that is held open. So a lock
// is not left behind in a renamed repository.
func RemoveOwn(fsys FS, name string) error {
	p := pinnedIn(fsys)
	if p == nil {
		return fsys.Remove(name)
	}
	if dir := p.dirOf(name); dir != nil {
		held, err := dir.throughHandle(p.FS, func(c changer) error { return c.Remove(name) })
		if held {
			return err
		}
	}
	return fsys.Remove(name)
}
