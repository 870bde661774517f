// Package treefs presents a git tree as an io/fs file system.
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
	maxLinks    = 40 // Symbolic links followed for one path.
	maxLinkSize = 4096
	maxCached   = 1024 // Parsed trees.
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
	dirs   map[object.ID][]object.TreeEntry // Sorted by name, as io/fs wants.
	listed map[object.ID]bool               // Directories whose entries are not yet prefetched.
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

// fetch brings a partial clone all of a listed directory when the first of its
// entries is used: someone who lists and then reads is walking the tree.
func (n node) fetch() error {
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
	if n.isDir() { // The files are still to come.
		f.mu.Lock()
		f.listed[n.parent] = true
		f.mu.Unlock()
	}
	return err
}

func (n node) entries() ([]object.TreeEntry, error) {
	f := n.fs
	f.mu.Lock()
	entries, ok := f.dirs[n.ID]
	f.mu.Unlock()
	if ok || n.Mode == object.ModeSubmodule || n.ID.IsZero() {
		return entries, nil
	}
	if err := n.fetch(); err != nil {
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
	if len(f.dirs) >= maxCached {
		clear(f.dirs)
		clear(f.listed)
	}
	f.dirs[n.ID] = entries
	return entries, nil
}

func (n node) open() (*object.Reader, error) {
	if err := n.fetch(); err != nil {
		return nil, err
	}
	return n.fs.objects.Read(n.fs.ctx, n.ID)
}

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
	way, todo := []node{{TreeEntry: f.root, fs: f}}, strings.Split(name, "/")
	for links := 0; len(todo) > 0; {
		here, part := way[len(way)-1], todo[0]
		switch todo = todo[1:]; {
		case !here.isDir() || part == ".." && len(way) == 1:
			return node{}, fs.ErrNotExist
		case part == "..":
			way = way[:len(way)-1]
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
			way = append(way, next)
			continue
		}
		target, err := next.target()
		if links++; err != nil {
			return node{}, err
		} else if links > maxLinks {
			return node{}, errors.New("too many symbolic links")
		} else if strings.HasPrefix(target, "/") {
			return node{}, fs.ErrNotExist
		}
		todo = append(strings.Split(target, "/"), todo...)
	}
	found := way[len(way)-1]
	found.Name = name[strings.LastIndexByte(name, '/')+1:]
	return found, nil
}

// at finds a path and calls do on it, and names the path in any error.
func at[T any](f *FS, op, name string, follow bool, do func(node) (T, error)) (result T, err error) {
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
	return at(f, "open", name, true, func(n node) (fs.File, error) {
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
func (f *FS) Stat(name string) (fs.FileInfo, error) { return at(f, "stat", name, true, node.stat) }

// Lstat implements [fs.ReadLinkFS].
func (f *FS) Lstat(name string) (fs.FileInfo, error) { return at(f, "lstat", name, false, node.stat) }

// ReadLink implements [fs.ReadLinkFS].
func (f *FS) ReadLink(name string) (string, error) {
	return at(f, "readlink", name, false, func(n node) (string, error) {
		if n.Mode != object.ModeSymlink {
			return "", fs.ErrInvalid
		}
		return n.target()
	})
}
