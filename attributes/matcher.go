package attributes

import (
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

const (
	fileName      = ".gitattributes"
	maxCachedDirs = 4096
)

// Matcher looks up paths in a file system, reading each .gitattributes when it
// is first needed. It may not notice later changes to them.
//
// Like git, it follows no .gitattributes that is a symbolic link, provided the
// file system is an [fs.ReadLinkFS].
type Matcher struct {
	fsys fs.FS
	opts Options

	mu    sync.Mutex
	root  *Dir
	dirs  map[string]*Dir // By path, with a final slash.
	order nameOrder
}

// NewMatcher returns a Matcher for the tree at the top of fsys.
func NewMatcher(fsys fs.FS, opts *Options) *Matcher {
	m := &Matcher{fsys: fsys, dirs: map[string]*Dir{}, order: nameOrder{}}
	if opts != nil {
		m.opts = *opts
	}
	return m
}

// Get returns one attribute of a path, which need not exist. The path is
// relative to the top, with slashes and without "." or "..". A final slash
// makes it a directory's.
func (m *Matcher) Get(path, attr string) (Attr, error) {
	m.mu.Lock()
	d, name, err := m.locate(path)
	m.mu.Unlock()
	if err != nil {
		return Attr{Name: attr}, err
	}
	return d.Get(name, attr), nil
}

// All returns the attributes of a path, except the unspecified. Their order is
// that of one "git check-attr -a" for all the paths that m has been asked about.
func (m *Matcher) All(path string) ([]Attr, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	d, name, err := m.locate(path)
	if err != nil {
		return nil, err
	}
	return m.order.sort(d.specified(name)), nil
}

// locate returns the directory that holds a path, and its name there.
func (m *Matcher) locate(file string) (*Dir, string, error) {
	trimmed := strings.TrimSuffix(file, "/")
	for part := range strings.SplitSeq(trimmed, "/") {
		if part == "" || part == "." || part == ".." {
			return nil, "", fmt.Errorf("attributes of %q: %w: want a clean path below the top", file, fs.ErrInvalid)
		}
	}
	dir, _ := path.Split(trimmed)
	d, err := m.dir(dir)
	return d, file[len(dir):], err
}

// dir returns the Dir for a path that is empty or ends in a slash, reading the
// attributes files on the way to it if they are not cached.
func (m *Matcher) dir(dir string) (*Dir, error) {
	if dir == "" && m.root != nil {
		return m.root, nil
	}
	if d, ok := m.dirs[dir]; ok {
		return d, nil
	}
	file, err := m.read(dir + fileName)
	if err != nil {
		return nil, err
	}
	if dir == "" {
		m.root = New(file, &m.opts)
		m.order.add(m.root.files, nil)
		return m.root, nil
	}
	above, name := path.Split(strings.TrimSuffix(dir, "/"))
	parent, err := m.dir(above)
	if err != nil {
		return nil, err
	}
	d := parent.Enter(name, file)
	m.order.add(d.files, parent.files)
	if len(m.dirs) == maxCachedDirs {
		clear(m.dirs)
	}
	m.dirs[dir] = d
	return d, nil
}

// read returns nil if there is no such file.
func (m *Matcher) read(name string) (*File, error) {
	info, err := fs.Lstat(m.fsys, name)
	switch {
	case vfs.Absent(err):
		return nil, nil
	case err != nil:
		return nil, err
	case info.Mode()&fs.ModeSymlink != 0:
		f := &File{name: name}
		f.warn(0, "ignored: the file is a symbolic link, which git does not follow")
		return f, nil
	case !info.Mode().IsRegular():
		return nil, nil
	}
	r, err := m.fsys.Open(name)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data, err := io.ReadAll(io.LimitReader(r, MaxFileSize))
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", name, err)
	}
	return Parse(name, data), nil
}
