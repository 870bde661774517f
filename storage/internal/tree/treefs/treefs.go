// Package treefs presents a git tree as an io/fs file system.
//
// It reads nothing until a path is used. It then walks the trees along that path,
// and keeps them parsed in a small cache. A symbolic link is followed only within
// the tree, and a submodule is an empty directory. A file streams its blob.
//
// In a partial clone every absent object costs a request. Someone who lists a
// directory and then reads one of its entries is probably walking the tree, so the
// other entries are fetched in the same request.
package treefs

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/object"
)

const (
	maxLinks       = 40 // Symbolic links followed for one path.
	maxLinkSize    = 4096
	maxCachedTrees = 1024
)

// Objects is where the tree's objects come from.
type Objects interface {
	Stat(ctx context.Context, id object.ID) (object.Info, error)
	Read(ctx context.Context, id object.ID) (*object.Reader, error)
	ReadTree(ctx context.Context, id object.ID) (*object.Tree, error)
	Prefetch(ctx context.Context, ids []object.ID) error
}

// FS is a tree. It is an [fs.StatFS] and an [fs.ReadLinkFS].
type FS struct {
	ctx      context.Context
	objects  Objects
	root     object.TreeEntry
	modified time.Time

	mu     sync.Mutex
	dirs   map[object.ID][]object.TreeEntry // The cache of parsed trees, sorted by name as io/fs wants.
	listed map[object.ID]bool               // Directories that have been listed, and whose entries are not yet prefetched.
}

// New returns the file system of a tree. Every file has the given time.
func New(ctx context.Context, objects Objects, tree object.ID, modified time.Time) *FS {
	return &FS{
		ctx: ctx, objects: objects, modified: modified, root: object.TreeEntry{Name: ".", Mode: object.ModeDir, ID: tree},
		dirs: map[object.ID][]object.TreeEntry{}, listed: map[object.ID]bool{},
	}
}

// Empty returns a file system without files.
func Empty() *FS { return New(context.Background(), nil, object.ID{}, time.Time{}) }

// node is an entry and the tree it is in.
type node struct {
	object.TreeEntry
	fs     *FS
	parent object.ID
}

func (n node) isDir() bool { return n.Mode == object.ModeDir || n.Mode == object.ModeSubmodule }

// prefetchSiblings fetches the entries next to n in one request, if their directory
// has been listed. It takes the subdirectories if n is one, and else the files.
func (n node) prefetchSiblings() error {
	f := n.fs
	f.mu.Lock()
	entries, walking := f.dirs[n.parent], f.listed[n.parent]
	delete(f.listed, n.parent)
	f.mu.Unlock()
	if !walking {
		return nil
	}
	var ids []object.ID
	for _, e := range entries {
		if e.Mode != object.ModeSubmodule && (e.Mode == object.ModeDir) == n.isDir() {
			ids = append(ids, e.ID)
		}
	}
	err := f.objects.Prefetch(f.ctx, ids)
	if n.isDir() {
		f.markListed(n.parent) // The files are still to be fetched.
	}
	return err
}

func (f *FS) markListed(dir object.ID) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.listed[dir] = true
}

// entries returns a directory's entries, which the caller must not change.
func (n node) entries() ([]object.TreeEntry, error) {
	f := n.fs
	f.mu.Lock()
	entries, ok := f.dirs[n.ID]
	f.mu.Unlock()
	if ok || n.Mode == object.ModeSubmodule || n.ID.IsZero() {
		return entries, nil
	}
	if err := n.prefetchSiblings(); err != nil {
		return nil, err
	}
	tree, err := f.objects.ReadTree(f.ctx, n.ID)
	if err != nil {
		return nil, err
	}
	// A name that is not one path element, or is there twice, would lead a walker astray.
	entries = slices.DeleteFunc(tree.Entries, func(e object.TreeEntry) bool {
		return e.Name == "." || e.Name == ".." || strings.Contains(e.Name, "/")
	})
	slices.SortStableFunc(entries, func(a, b object.TreeEntry) int { return strings.Compare(a.Name, b.Name) })
	entries = slices.CompactFunc(entries, func(a, b object.TreeEntry) bool { return a.Name == b.Name })
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.dirs) >= maxCachedTrees {
		clear(f.dirs)
		clear(f.listed)
	}
	f.dirs[n.ID] = entries
	return entries, nil
}

func (n node) open() (*object.Reader, error) {
	if err := n.prefetchSiblings(); err != nil {
		return nil, err
	}
	return n.fs.objects.Read(n.fs.ctx, n.ID)
}

// target returns where a symbolic link points.
func (n node) target() (string, error) {
	r, err := n.open()
	if err != nil {
		return "", err
	}
	defer r.Close()
	if r.Size > maxLinkSize {
		return "", errors.New("symbolic link is too long")
	}
	data, err := io.ReadAll(r)
	return string(data), err
}

// find walks to a path. It follows a link at the end only if told to.
func (f *FS) find(name string, follow bool) (node, error) {
	// Git's names are bytes, so those that are not UTF-8 are let through.
	if !fs.ValidPath(strings.ToValidUTF8(name, "?")) {
		return node{}, fs.ErrInvalid
	}
	trail := []node{{TreeEntry: f.root, fs: f}} // From the top to where the walk is.
	todo := strings.Split(name, "/")            // A link's target may add ".." to these.
	links := 0
	for len(todo) > 0 {
		here, part := trail[len(trail)-1], todo[0]
		todo = todo[1:]
		switch {
		case !here.isDir() || part == ".." && len(trail) == 1:
			return node{}, fs.ErrNotExist
		case part == "..":
			trail = trail[:len(trail)-1]
			continue
		case part == "." || part == "":
			continue
		}
		entries, err := here.entries()
		if err != nil {
			return node{}, err
		}
		i, ok := slices.BinarySearchFunc(entries, part, func(e object.TreeEntry, name string) int { return strings.Compare(e.Name, name) })
		if !ok {
			return node{}, fs.ErrNotExist
		}
		next := node{entries[i], f, here.ID}
		if next.Mode != object.ModeSymlink || len(todo) == 0 && !follow {
			trail = append(trail, next)
			continue
		}
		target, err := next.target()
		if err != nil {
			return node{}, err
		}
		links++
		if links > maxLinks {
			return node{}, errors.New("too many symbolic links")
		}
		if strings.HasPrefix(target, "/") {
			return node{}, fs.ErrNotExist // It points outside the tree.
		}
		todo = append(strings.Split(target, "/"), todo...)
	}
	found := trail[len(trail)-1]
	// What a link leads to goes by the link's name.
	found.Name = name[strings.LastIndexByte(name, '/')+1:]
	return found, nil
}

// withNode finds a path and calls do on it, and names the path in any error.
func withNode[T any](f *FS, op, name string, follow bool, do func(node) (T, error)) (result T, err error) {
	n, err := f.find(name, follow)
	if err == nil {
		result, err = do(n)
	}
	if err != nil {
		return *new(T), &fs.PathError{Op: op, Path: name, Err: err}
	}
	return result, nil
}

// Open implements [fs.FS].
func (f *FS) Open(name string) (fs.File, error) {
	return withNode(f, "open", name, true, func(n node) (fs.File, error) {
		if n.isDir() {
			entries, err := n.entries()
			return &dir{node: n, unread: entries}, err
		}
		r, err := n.open()
		if err != nil {
			return nil, err
		}
		return &file{info: info{n, r.Size}, stream: r}, nil
	})
}

// Stat implements [fs.StatFS].
func (f *FS) Stat(name string) (fs.FileInfo, error) {
	return withNode(f, "stat", name, true, node.stat)
}

// Lstat implements [fs.ReadLinkFS].
func (f *FS) Lstat(name string) (fs.FileInfo, error) {
	return withNode(f, "lstat", name, false, node.stat)
}

// ReadLink implements [fs.ReadLinkFS].
func (f *FS) ReadLink(name string) (string, error) {
	return withNode(f, "readlink", name, false, func(n node) (string, error) {
		if n.Mode != object.ModeSymlink {
			return "", fs.ErrInvalid
		}
		return n.target()
	})
}
