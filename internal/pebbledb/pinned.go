package pebbledb

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"
)

var errReplaced = errors.New("the directory that was opened has been moved, replaced or mounted over; " +
	"put it back, or restart to use the one that is there")

// pinnedFS is the real file system, confined to one directory. It reaches files
// through a handle on that directory, so whatever happens to the path, it never
// touches the files of another.
type pinnedFS struct {
	vfs.FS // The real one, for locks, free space and the syntax of paths.
	dir    string
	root   *os.Root

	// These are the identities of the directory and its lock file. Both are held
	// open, so no other file can take their numbers.
	dirInfo, lockInfo fs.FileInfo
}

func pin(dir string) (*pinnedFS, error) {
	// Within one process, Pebble's lock tells directories apart by name alone.
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	dir, err = filepath.EvalSymlinks(dir)
	if err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	info, err := root.Stat(".")
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	return &pinnedFS{FS: vfs.Default, dir: dir, root: root, dirInfo: info}, nil
}

// Lock locks by path, and then makes sure that the path led to the pinned
// directory. It is called once, before any file is opened.
func (p *pinnedFS) Lock(name string) (io.Closer, error) {
	lock, err := p.FS.Lock(name)
	if err != nil {
		return nil, err
	}
	p.lockInfo, err = p.root.Lstat(lockFile)
	if err == nil {
		err = p.checkInPlace()
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// checkInPlace fails unless the path leads to the directory that was locked.
// What is written while it does not would be gone after a restart.
func (p *pinnedFS) checkInPlace() error {
	info, err := os.Stat(p.dir)
	if err := sameFile(p.dirInfo, info, err); err != nil {
		return err
	}
	return p.checkContent()
}

// checkContent fails if the lock file is not the one that was locked. Then the
// directory has been emptied, and may have been filled with another database.
func (p *pinnedFS) checkContent() error {
	if p.lockInfo == nil {
		return nil
	}
	info, err := p.root.Lstat(lockFile)
	return sameFile(p.lockInfo, info, err)
}

// sameFile judges the result of a stat. Its error never matches fs.ErrNotExist,
// which callers would take for a missing key or file.
func sameFile(want, got fs.FileInfo, statErr error) error {
	if statErr != nil {
		return fmt.Errorf("%w (%v)", errReplaced, statErr)
	}
	if !os.SameFile(want, got) {
		return errReplaced
	}
	return nil
}

// local turns one of Pebble's paths into a name within the directory. Pebble
// also opens the parent, only to sync it. That was done when the database was
// made, so the directory stands in for its parent.
func (p *pinnedFS) local(name string) (string, error) {
	if err := p.checkContent(); err != nil {
		return "", err
	}
	if name == filepath.Dir(p.dir) {
		return ".", nil
	}
	return filepath.Rel(p.dir, name)
}

func (p *pinnedFS) openFile(name string, flag int, opts ...vfs.OpenOption) (*osFile, error) {
	local, err := p.local(name)
	if err != nil {
		return nil, err
	}
	f, err := p.root.OpenFile(local, flag, 0o666)
	if err != nil {
		return nil, err
	}
	file := &osFile{f}
	for _, opt := range opts {
		opt.Apply(file)
	}
	return file, nil
}

// asFile keeps a nil *osFile from becoming a vfs.File that is not nil.
func asFile(f *osFile, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Create replaces an existing file and does not truncate it, because it may be
// a hard link.
func (p *pinnedFS) Create(name string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	const flag = os.O_RDWR | os.O_CREATE | os.O_EXCL
	f, err := p.openFile(name, flag)
	if !errors.Is(err, fs.ErrExist) {
		return asFile(f, err)
	}
	if err := p.Remove(name); err != nil {
		return nil, err
	}
	return asFile(p.openFile(name, flag))
}

func (p *pinnedFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	return asFile(p.openFile(name, os.O_RDONLY, opts...))
}

func (p *pinnedFS) OpenReadWrite(name string, _ vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return asFile(p.openFile(name, os.O_RDWR|os.O_CREATE, opts...))
}

func (p *pinnedFS) OpenDir(name string) (vfs.File, error) {
	f, err := p.openFile(name, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	return osDir{f}, nil
}

func (p *pinnedFS) ReuseForWrite(from, to string, purpose vfs.DiskWriteCategory) (vfs.File, error) {
	if err := p.Rename(from, to); err != nil {
		return nil, err
	}
	return p.OpenReadWrite(to, purpose)
}

func (p *pinnedFS) List(dir string) ([]string, error) {
	f, err := p.openFile(dir, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Readdirnames(-1)
}

func (p *pinnedFS) Stat(name string) (vfs.FileInfo, error) {
	local, err := p.local(name)
	if err != nil {
		return nil, err
	}
	return asFileInfo(p.root.Stat(local))
}

func (p *pinnedFS) Link(from, to string) error   { return p.withTwo(from, to, p.root.Link) }
func (p *pinnedFS) Rename(from, to string) error { return p.withTwo(from, to, p.root.Rename) }
func (p *pinnedFS) Remove(name string) error     { return p.withOne(name, p.root.Remove) }
func (p *pinnedFS) RemoveAll(name string) error  { return p.withOne(name, p.root.RemoveAll) }

func (p *pinnedFS) MkdirAll(dir string, perm os.FileMode) error {
	return p.withOne(dir, func(local string) error { return p.root.MkdirAll(local, perm) })
}

// withOne calls op with the local form of a name.
func (p *pinnedFS) withOne(name string, op func(string) error) error {
	local, err := p.local(name)
	if err != nil {
		return err
	}
	return op(local)
}

// withTwo calls op with the local forms of two names.
func (p *pinnedFS) withTwo(from, to string, op func(from, to string) error) error {
	localFrom, err := p.local(from)
	if err != nil {
		return err
	}
	return p.withOne(to, func(localTo string) error { return op(localFrom, localTo) })
}
