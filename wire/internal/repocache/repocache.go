// Package repocache keeps repositories open between requests, and notices when
// the directory at a path is no longer the one that was opened.
package repocache

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// Cache holds every repository that is in use, and a bounded number that are not.
type Cache struct {
	fsys    vfs.FS
	maxIdle int
	open    func(ctx context.Context, path string) (*storage.Repository, error)

	mu      sync.Mutex
	entries map[string]*entry // Nil once closed.
	idle    list.List         // Least recently used first.
}

type entry struct {
	path string
	repo *storage.Repository
	dir  fs.FileInfo // Of the git directory.
	// File systems reuse the number of a deleted directory at once, unless it is open.
	pin vfs.File

	users int
	place *list.Element
}

// New returns a Cache that calls open for a path that it does not hold.
func New(fsys vfs.FS, maxIdle int, open func(ctx context.Context, path string) (*storage.Repository, error)) *Cache {
	return &Cache{fsys: fsys, maxIdle: maxIdle, open: open, entries: map[string]*entry{}}
}

// Get returns the repository at path, which stays open until release.
func (c *Cache) Get(ctx context.Context, path string) (_ *storage.Repository, release func(), err error) {
	e := c.use(path, nil)
	if e != nil {
		if now, err := c.fsys.Stat(e.repo.Dir()); err != nil || !vfs.SameFile(e.dir, now) {
			c.release(e, true)
			e = nil
		}
	}
	if e == nil {
		fresh, err := c.load(ctx, path)
		if err != nil {
			return nil, nil, err
		}
		if e = c.use(path, fresh); e != fresh {
			_ = fresh.close()
		}
		if e == nil {
			return nil, nil, fmt.Errorf("%s: %w", path, fs.ErrClosed)
		}
	}
	return e.repo, sync.OnceFunc(func() { c.release(e, false) }), nil
}

// Drop closes the repository at path, if it is open, once it is not in use.
func (c *Cache) Drop(path string) {
	if e := c.use(path, nil); e != nil {
		c.release(e, true)
	}
}

func (c *Cache) load(ctx context.Context, path string) (e *entry, err error) {
	e = &entry{path: path}
	if e.repo, err = c.open(ctx, path); err != nil {
		return nil, err
	}
	if pin, err := vfs.Open(c.fsys, e.repo.Dir()); err == nil {
		e.pin = pin
	}
	if e.dir, err = c.fsys.Stat(e.repo.Dir()); err != nil {
		_ = e.close()
		return nil, err
	}
	return e, nil
}

// use takes the entry for path. If there is none it adds fresh, which may be nil.
func (c *Cache) use(path string, fresh *entry) *entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entries[path]
	if e == nil {
		if fresh == nil || c.entries == nil {
			return nil
		}
		e, c.entries[path] = fresh, fresh
	}
	if e.place != nil {
		c.idle.Remove(e.place)
		e.place = nil
	}
	e.users++
	return e
}

func (c *Cache) release(e *entry, stale bool) {
	var doomed *entry
	c.mu.Lock()
	if stale && c.entries[e.path] == e {
		delete(c.entries, e.path)
	}
	switch e.users--; {
	case e.users > 0:
	case c.entries[e.path] != e:
		doomed = e
	default:
		if e.place = c.idle.PushBack(e); c.idle.Len() > c.maxIdle {
			doomed = c.idle.Remove(c.idle.Front()).(*entry)
			delete(c.entries, doomed.path)
		}
	}
	c.mu.Unlock()
	if doomed != nil {
		if err := doomed.close(); err != nil {
			doomed.repo.Logger().Warn("closing a repository failed", "path", doomed.path, "error", err)
		}
	}
}

// Close closes the idle repositories now, and the others when they are released.
func (c *Cache) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var errs []error
	for c.idle.Len() > 0 {
		errs = append(errs, c.idle.Remove(c.idle.Front()).(*entry).close())
	}
	c.entries = nil
	return errors.Join(errs...)
}

func (e *entry) close() error {
	if e.pin != nil {
		e.pin.Close()
	}
	return e.repo.Close()
}
