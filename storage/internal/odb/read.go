package odb

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/odb/blobcache"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/spool"
)

// flight is one download, shared by all who ask for the object meanwhile.
type flight struct {
	done  chan struct{}
	users atomic.Int64

	// The outcome. With neither an error nor a spool, those who waited start
	// again, and should find the object cached.
	err   error
	info  object.Info
	spool *spool.Spool
	local bool // It is in the regular store.
}

// Read opens an object from a bounded cache or the first ODB that has a good
// copy, and caches it as that ODB's policy says. The error matches
// object.ErrNotFound only if every ODB answered.
func (c *Chain) Read(ctx context.Context, id object.ID) (*object.Reader, error) {
	return c.read(ctx, c.ODBs, id)
}

// Peek is Read, but adds nothing to any cache.
func (c *Chain) Peek(ctx context.Context, id object.ID) (*object.Reader, error) {
	if r := c.Cached(id); r != nil {
		return r, nil
	}
	return first(ctx, c.ODBs, id, func(o *ODB) (*object.Reader, error) { return o.Get(ctx, id) })
}

// Cached opens an object from a bounded cache, or returns nil.
func (c *Chain) Cached(id object.ID) *object.Reader {
	for _, o := range c.ODBs {
		if o.Cache != nil {
			if r := o.Cache.Get(id); r != nil {
				return r
			}
		}
	}
	return nil
}

func first(ctx context.Context, odbs []*ODB, id object.ID, get func(*ODB) (*object.Reader, error)) (*object.Reader, error) {
	var failure error
	for _, o := range odbs {
		r, err := get(o)
		if err == nil {
			return r, nil
		}
		if !errors.Is(err, object.ErrNotFound) {
			failure = cmp.Or(failure, err)
		}
	}
	if failure == nil {
		failure = confirmMiss(ctx, odbs)
	}
	return nil, cmp.Or[error](failure, &object.NotFoundError{ID: id})
}

// confirmMiss fails if an ODB that lacks an object is not on its store any more.
func confirmMiss(ctx context.Context, odbs []*ODB) error {
	for _, o := range odbs {
		if err := o.confirmMiss(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c *Chain) read(ctx context.Context, odbs []*ODB, id object.ID) (*object.Reader, error) {
	for {
		if r := c.Cached(id); r != nil {
			return r, nil
		}
		f, leader := c.join(id)
		if leader {
			r, err := first(ctx, odbs, id, func(o *ODB) (*object.Reader, error) { return c.fetch(ctx, o, id, f) })
			if ctx.Err() == nil && len(odbs) == len(c.ODBs) {
				// The others share a failure only if every ODB was asked, to the end.
				f.err = err
			}
			c.closeFlight(id, f)
			close(f.done)
			f.leave()
			return r, err
		}
		if r, err := c.await(ctx, id, f); r != nil || err != nil {
			return r, err
		}
	}
}

// join returns the flight for an object, and whether the caller must download it.
func (c *Chain) join(id object.ID) (f *flight, leader bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f = c.flights[id]
	leader = f == nil
	if leader {
		f = &flight{done: make(chan struct{})}
		c.flights[id] = f
	}
	f.users.Add(1)
	return f, leader
}

// closeFlight makes later readers of the object start a flight of their own.
func (c *Chain) closeFlight(id object.ID, f *flight) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.flights[id] == f {
		delete(c.flights, id)
	}
}

// await waits for another reader's download. If it returns neither a reader nor an
// error, the caller starts again.
func (c *Chain) await(ctx context.Context, id object.ID, f *flight) (*object.Reader, error) {
	defer f.leave()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-f.done:
	}
	switch {
	case f.spool != nil:
		return f.open(), nil
	case f.local:
		return c.env.Loose.Read(ctx, id)
	}
	return nil, f.err
}

// fetch downloads an object into its cache and opens it there.
func (c *Chain) fetch(ctx context.Context, o *ODB, id object.ID, f *flight) (*object.Reader, error) {
	if r := c.justCached(ctx, o, id); r != nil {
		return r, nil
	}
	r, err := o.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	err = c.keepCopy(ctx, o, r)
	if errors.Is(err, blobcache.ErrNoRoom) {
		return c.share(ctx, o, r, f)
	}
	_ = r.Close()
	if downloadFailed(ctx, err) {
		return nil, cmp.Or(err, ctx.Err())
	}
	if err != nil {
		// A full or read-only disk does not stop a read.
		c.env.Logger.WarnContext(ctx, "cannot cache an object", "odb", o.Name, "object", id, "error", err)
		return o.Get(ctx, id)
	}
	if r := c.justCached(ctx, o, id); r != nil {
		f.local = o.CacheSize == KeepLocal
		return r, nil
	}
	return o.Get(ctx, id) // It has been evicted already.
}

// keepCopy writes a download to the ODB's cache. If the error is
// [blobcache.ErrNoRoom], nothing has been read from r.
func (c *Chain) keepCopy(ctx context.Context, o *ODB, r *object.Reader) error {
	if o.Cache != nil {
		return o.Cache.Put(ctx, r.Info, r)
	}
	if o.CacheSize != KeepLocal {
		return blobcache.ErrNoRoom
	}
	// A loose copy looks like any other object, so it cannot be evicted later.
	done, ok := c.env.Caches.ReserveSpare(c.env.TempDir, r.Size)
	if !ok {
		return blobcache.ErrNoRoom
	}
	defer done()
	_, err := c.env.Loose.Write(ctx, r.Type, r.Size, r)
	return err
}

// downloadFailed reports whether a copy failed because of its source or the
// caller, and not because of the disk that it was going to.
func downloadFailed(ctx context.Context, err error) bool {
	_, fromSource := errors.AsType[*downloadError](err)
	return fromSource || ctx.Err() != nil
}

// justCached opens the copy that a flight, perhaps the one before ours, left.
func (c *Chain) justCached(ctx context.Context, o *ODB, id object.ID) *object.Reader {
	if o.Cache != nil {
		return o.Cache.Get(id)
	}
	if o.CacheSize == KeepLocal {
		if r, err := c.env.Loose.Read(ctx, id); err == nil {
			return r
		}
	}
	return nil
}

// share serves an object that no cache takes. It holds the object in a spool
// until all its readers are done. A large object streams straight to the caller
// instead if nobody else waits for it, or if the disk has no room for a spool.
// Those who wait then download it for themselves.
func (c *Chain) share(ctx context.Context, o *ODB, r *object.Reader, f *flight) (*object.Reader, error) {
	if r.Size > spool.InMemory {
		if f.users.Load() == 1 {
			return r, nil
		}
		done, ok := c.env.Caches.ReserveSpare(c.env.TempDir, r.Size)
		if !ok {
			return r, nil
		}
		defer done()
	}
	s, err := spool.Fill(ctx, c.env.FS, c.env.TempDir, r)
	_ = r.Close()
	if err != nil && downloadFailed(ctx, err) {
		return nil, err
	}
	if err != nil {
		return o.Get(ctx, r.ID) // A full or read-only disk does not stop a read.
	}
	f.info, f.spool = r.Info, s
	return f.open(), nil
}

func (f *flight) open() *object.Reader {
	f.users.Add(1)
	return &object.Reader{Info: f.info, ReadCloser: shared{f.spool.Reader(), sync.OnceFunc(f.leave)}}
}

func (f *flight) leave() {
	if f.users.Add(-1) == 0 && f.spool != nil {
		f.spool.Close()
	}
}

type shared struct {
	io.Reader
	leave func()
}

func (s shared) Close() error {
	s.leave()
	return nil
}
