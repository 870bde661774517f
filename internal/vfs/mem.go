package vfs

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Mem is a file system in memory, without symbolic links or permission
// checks. Relative names start at its root.
type Mem struct {
	mu   sync.Mutex
	root *node
}

// NewMem returns an empty file system.
func NewMem() *Mem { return &Mem{root: newNode(fs.ModeDir | 0o777)} }

// node is a file or a directory. Hard links are entries that share one node.
type node struct {
	mode     fs.FileMode
	modified time.Time
	data     []byte
	children map[string]*node
	locks    map[*memFile]bool // Each holder, and whether it is exclusive.
}

func newNode(mode fs.FileMode) *node {
	n := &node{mode: mode, modified: time.Now()}
	if mode.IsDir() {
		n.children = map[string]*node{}
	}
	return n
}

// set changes one entry of a directory. A nil child removes it.
func (n *node) set(name string, child *node) {
	n.modified = time.Now()
	if child == nil {
		delete(n.children, name)
	} else {
		n.children[name] = child
	}
}

// place is where a name leads. The node is nil if nothing is there yet.
type place struct {
	dir  *node
	base string
	node *node
}

func (m *Mem) locate(name string) (place, error) {
	p := place{node: m.root}
	for part := range strings.SplitSeq(filepath.ToSlash(filepath.Clean(name)), "/") {
		switch {
		case part == "" || part == ".":
			continue
		case p.node == nil:
			return p, fs.ErrNotExist
		case !p.node.mode.IsDir():
			return p, syscall.ENOTDIR
		}
		p = place{dir: p.node, base: part, node: p.node.children[part]}
	}
	return p, nil
}

// find is locate for a name that must exist.
func (m *Mem) find(name string) (place, error) {
	p, err := m.locate(name)
	if err == nil && p.node == nil {
		err = fs.ErrNotExist
	}
	return p, err
}

// do runs fn under the lock and names the file in its error.
func (m *Mem) do(op, name string, fn func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := fn(); err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

// OpenFile implements [FS].
func (m *Mem) OpenFile(name string, flag int, perm fs.FileMode) (f File, err error) {
	err = m.do("open", name, func() error {
		p, err := m.locate(name)
		switch {
		case err != nil:
			return err
		case p.node == nil && flag&os.O_CREATE == 0:
			return fs.ErrNotExist
		case p.node == nil:
			p.node = newNode(perm)
			p.dir.set(p.base, p.node)
		case flag&os.O_EXCL != 0:
			return fs.ErrExist
		case p.node.mode.IsDir() && flag&(os.O_WRONLY|os.O_RDWR) != 0:
			return syscall.EISDIR
		case flag&os.O_TRUNC != 0:
			p.node.data, p.node.modified = nil, time.Now()
		}
		f = &memFile{fs: m, node: p.node, name: name, appends: flag&os.O_APPEND != 0}
		return nil
	})
	return f, err
}

// Stat implements [FS].
func (m *Mem) Stat(name string) (info fs.FileInfo, err error) {
	err = m.do("stat", name, func() error {
		p, err := m.find(name)
		if err == nil {
			info = p.node.info(p.base)
		}
		return err
	})
	return info, err
}

// Lstat implements [FS].
func (m *Mem) Lstat(name string) (fs.FileInfo, error) { return m.Stat(name) }

// ReadDir implements [FS].
func (m *Mem) ReadDir(name string) (entries []fs.DirEntry, err error) {
	err = m.do("readdir", name, func() error {
		p, err := m.find(name)
		if err != nil {
			return err
		}
		if !p.node.mode.IsDir() {
			return syscall.ENOTDIR
		}
		for _, base := range slices.Sorted(maps.Keys(p.node.children)) {
			entries = append(entries, fs.FileInfoToDirEntry(p.node.children[base].info(base)))
		}
		return nil
	})
	return entries, err
}

// Mkdir implements [FS].
func (m *Mem) Mkdir(name string, perm fs.FileMode) error {
	return m.do("mkdir", name, func() error { return m.add(name, newNode(fs.ModeDir|perm)) })
}

func (m *Mem) add(name string, n *node) error {
	p, err := m.locate(name)
	if err != nil {
		return err
	}
	if p.node != nil {
		return fs.ErrExist
	}
	p.dir.set(p.base, n)
	return nil
}

// Remove implements [FS].
func (m *Mem) Remove(name string) error {
	return m.do("remove", name, func() error {
		p, err := m.find(name)
		if err != nil {
			return err
		}
		if len(p.node.children) > 0 || p.dir == nil {
			return syscall.ENOTEMPTY
		}
		if !p.node.mode.IsDir() && os.IsPathSeparator(name[len(name)-1]) {
			return syscall.ENOTDIR
		}
		p.dir.set(p.base, nil)
		return nil
	})
}

// Rename implements [FS].
func (m *Mem) Rename(oldName, newName string) error {
	return m.do("rename", oldName, func() error {
		from, err := m.find(oldName)
		if err != nil {
			return err
		}
		to, err := m.locate(newName)
		switch {
		case err != nil:
			return err
		case from.dir == nil || to.node != nil && to.node.mode.IsDir():
			return fs.ErrExist
		case from.node == to.node:
			return nil
		case from.node.mode.IsDir() && to.node != nil:
			return syscall.ENOTDIR
		case strings.HasPrefix(filepath.Join("/", newName), filepath.Join("/", oldName)+string(filepath.Separator)):
			return syscall.EINVAL
		default:
			from.dir.set(from.base, nil)
			to.dir.set(to.base, from.node)
			return nil
		}
	})
}

// Link implements [FS].
func (m *Mem) Link(oldName, newName string) error {
	return m.do("link", newName, func() error {
		from, err := m.find(oldName)
		if err != nil {
			return err
		}
		if from.node.mode.IsDir() {
			return fs.ErrPermission
		}
		return m.add(newName, from.node)
	})
}

// Chtimes implements [FS].
func (m *Mem) Chtimes(name string, modified time.Time) error {
	return m.do("chtimes", name, func() error {
		p, err := m.find(name)
		if err == nil {
			p.node.modified = modified
		}
		return err
	})
}

// RealPath implements [FS].
func (m *Mem) RealPath(name string) (string, error) {
	_, err := m.Stat(name)
	return filepath.Join(string(filepath.Separator), name), err
}

// Readlink implements [FS]. There are no symbolic links.
func (m *Mem) Readlink(name string) (string, error) {
	return "", &fs.PathError{Op: "readlink", Path: name, Err: fs.ErrInvalid}
}

// SyncDir implements [FS].
func (m *Mem) SyncDir(name string) error {
	_, err := m.Stat(name)
	return err
}
