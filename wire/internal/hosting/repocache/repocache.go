// Package repocache keeps the repositories of a directory open between requests.
//
// [handles.Cache] counts the uses and closes what has been idle longest. This package
// adds a check, because an operator may rename, replace or delete a repository at any
// time. Before an open repository is used again, its git directory is compared with
// the one that is now at its path. If they differ, the path is opened afresh.
package repocache

import (
	"context"
	"fmt"
	"io/fs"
	"sync"

	"github.com/gitkeel/gitkeel/internal/handles"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// Opener opens the repository at a path.
type Opener func(ctx context.Context, path string) (*storage.Repository, error)

// Cache holds every repository that is in use, and a bounded number that are not.
type Cache struct {
	fsys   vfs.FS
	open   Opener
	byPath *handles.Cache[string, *entry]
}

type entry struct {
	repo *storage.Repository
	dir  fs.FileInfo // Of the git directory.

	// pin keeps the git directory open. Otherwise a file system could give its inode
	// number to a new directory as soon as it is deleted, and the two would look the
	// same. It is nil if the directory could not be opened.
	pin vfs.File
}

// New returns a Cache that calls open for a path that it does not hold. The
// budget can only count the repositories' files if open uses the budget's file system.
func New(fsys vfs.FS, budget *handles.Budget, maxIdle int, open Opener) *Cache {
	return &Cache{fsys: fsys, open: open, byPath: handles.NewCache[string](budget, maxIdle, (*entry).close)}
}

// Get returns the repository at path, which stays open until release.
func (c *Cache) Get(ctx context.Context, path string) (_ *storage.Repository, release func(), err error) {
	h := c.byPath.Use(path)
	if h != nil && !c.inPlace(h.Value) {
		h.Retire()
		h = nil
	}
	if h == nil {
		fresh, err := c.load(ctx, path)
		if err != nil {
			return nil, nil, err
		}
		h = c.byPath.Add(path, fresh)
	}
	if h == nil {
		return nil, nil, fmt.Errorf("%s: %w", path, fs.ErrClosed)
	}
	return h.Value.repo, sync.OnceFunc(h.Release), nil
}

// inPlace reports whether an entry's git directory is still where it was opened.
func (c *Cache) inPlace(e *entry) bool {
	now, err := c.fsys.Stat(e.repo.Dir())
	return err == nil && vfs.SameFile(e.dir, now)
}

// Drop closes the repository at path, if it is open, once it is not in use.
func (c *Cache) Drop(path string) { c.byPath.Drop(path) }

// Close closes the idle repositories now, and the others when they are released.
func (c *Cache) Close() error { return c.byPath.Close() }

// load opens the repository at path. If that is replaced meanwhile, the entry could
// pair the old repository with the new directory, so it starts again.
func (c *Cache) load(ctx context.Context, path string) (*entry, error) {
	for {
		before, statErr := c.fsys.Stat(path)
		e, err := c.loadOnce(ctx, path)
		if err != nil {
			return nil, err
		}
		after, err := c.fsys.Stat(path)
		if statErr != nil || err != nil || vfs.SameFile(before, after) {
			return e, nil //nolint:nilerr // The next use finds out if the path is gone.
		}
		_ = e.close() // It has been logged.
	}
}

func (c *Cache) loadOnce(ctx context.Context, path string) (*entry, error) {
	repo, err := c.open(ctx, path)
	if err != nil {
		return nil, err
	}
	e := &entry{repo: repo}
	if pin, err := vfs.Open(c.fsys, repo.Dir()); err == nil {
		e.pin = pin
	}
	e.dir, err = c.fsys.Stat(repo.Dir())
	if err != nil {
		_ = e.close()
		return nil, err
	}
	return e, nil
}

func (e *entry) close() error {
	if e.pin != nil {
		_ = e.pin.Close()
	}
	err := e.repo.Close()
	if err != nil {
		e.repo.Logger().Warn("closing a repository failed", "path", e.repo.Dir(), "error", err)
	}
	return err
}
