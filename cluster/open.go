package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// Open implements [wire.Repositories], in one round trip to the database. "a/b"
// and "a/b.git" are one name.
//
// The repository shows every write that any node acknowledged before the call,
// so open it for each request. While it is held, its refs and objects are at most
// a second behind. It cannot be forked, nor have its ODBs pruned.
func (c *Cluster) Open(ctx context.Context, req *wire.Request) (repo *storage.Repository, release func(), err error) {
	h, err := c.acquire(ctx, req.Repo)
	if err != nil {
		return nil, nil, err
	}
	if req.Push {
		if err := c.attachODBs(ctx, h); err != nil {
			c.release(h)
			return nil, nil, err
		}
	}
	return h.Repository, sync.OnceFunc(func() { c.release(h) }), nil
}

// release ends a use of a repository. After a write, gc first gets to look at it.
func (c *Cluster) release(h *handle) {
	if c.opts.NoGC || !h.home.Wrote.Swap(false) {
		c.open.release(h, false)
		return
	}
	c.gc.Pushed(h.Repository, func() { c.open.release(h, false) })
}

// acquire returns the repository that has a name now, up to date, until release.
func (c *Cluster) acquire(ctx context.Context, name string) (*handle, error) {
	name = fullName(name)
	guess := c.open.guess(name)
	home, err := c.store.Find(ctx, name, guess)
	if errors.Is(err, storage.ErrNotRepository) && guess != nil {
		// Another node has deleted or renamed it, so close it here.
		if h := c.open.use(guess.ID, name); h != nil {
			c.open.release(h, true)
		}
	}
	if err != nil {
		return nil, err
	}
	h := c.open.use(home.ID, name)
	if h != nil && h.home.WantsReopen.Load() {
		c.open.release(h, true)
		h, home = nil, home.Clone()
	}
	if h == nil {
		fresh, err := c.openHome(ctx, home)
		if err != nil {
			return nil, err
		}
		h = c.open.add(fresh, name)
	}
	if h == nil {
		return nil, fmt.Errorf("%s: %w", name, fs.ErrClosed)
	}
	h.home.CatchUp(home)
	if h.home.Retired.Swap(false) {
		_ = h.Rescan(ctx) // Only to let go of retired packs: if it fails, a reader rescans.
	}
	if _, err := h.fsys.Stat(filepath.Join(h.Dir(), "objects")); err != nil {
		_ = c.makeDirs(h.Dir()) // The cache was wiped, or the disk was full. If this fails, so will a write.
	}
	return h, nil
}

// openHome opens a repository in a new work directory. That holds only the packs
// that pushes and gc are writing, until they are uploaded.
func (c *Cluster) openHome(ctx context.Context, home *store.Repo) (h *handle, err error) {
	dir := filepath.Join(c.workDir(), home.ID.String()+"-"+rand.Text()[:8])
	opts := c.opts.Storage
	vfs.On(c.fsys, &opts)
	hosted.On(home, &opts)
	opts.OpenODB = func(ctx context.Context, url, namespace string) (external.Backend, error) {
		return c.openODB(ctx, home.ID, url, namespace)
	}
	h = &handle{home: home, fsys: c.fsys}
	err = c.makeDirs(dir)
	if diskspace.IsFull(err) {
		// Only a write needs the directory. Nothing can be cached now either, so the
		// next request opens the repository again.
		home.WantsReopen.Store(true)
		err = nil
	}
	if err == nil {
		h.Repository, err = storage.Open(ctx, dir, &opts)
	}
	if err != nil {
		return nil, errors.Join(err, vfs.RemoveAll(c.fsys, dir))
	}
	return h, nil
}

// workDirs lists the directories that a repository in dir needs, parents first.
func (c *Cluster) workDirs(dir string) []string {
	return []string{c.dir, c.workDir(), dir, filepath.Join(dir, "refs"), filepath.Join(dir, "objects")}
}

// makeDirs makes a work directory. It syncs nothing, as no later process will look there.
func (c *Cluster) makeDirs(dir string) error {
	for _, name := range c.workDirs(dir) {
		if err := c.fsys.Mkdir(name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}
