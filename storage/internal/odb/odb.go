// Package odb applies a repository's policy to its external object databases:
// their order, caching, verification and timeouts, and which blobs go where.
package odb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"path/filepath"
	"sync"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/helper"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/odb/blobcache"
)

// Env is what the ODBs of one repository share.
type Env struct {
	FS       vfs.FS
	Loose    *loose.Store // The regular store.
	TempDir  string
	CacheDir string
	Logger   *slog.Logger

	// Open returns the backend that a policy names.
	Open func(context.Context, *Policy) (external.Backend, error)
}

// ODB is one external object database. Its backend is opened on first use.
type ODB struct {
	Policy
	Cache *blobcache.Cache // Nil unless it has a bounded one.

	env     *Env
	mu      sync.Mutex
	backend external.Backend
	helper  *helper.Helper // The backend, if it is a helper that the config named.
	recalls bool           // The backend is a helper, whose Stat believes its own puts.
	closed  bool
}

// New returns an ODB that has not been opened.
func New(p Policy, env *Env) *ODB {
	o := &ODB{Policy: p, env: env}
	if p.CacheSize > 0 {
		// The prefix keeps a name such as ".." a plain one.
		o.Cache = blobcache.New(env.FS, filepath.Join(env.CacheDir, "odb-"+url.QueryEscape(p.Name)), p.CacheSize)
	}
	return o
}

// Backend returns the backend, under the policy's timeout.
func (o *ODB) Backend(ctx context.Context) (external.Backend, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return nil, errors.New("closed")
	}
	if o.backend == nil {
		b, err := o.env.Open(vfs.With(ctx, o.env.FS), &o.Policy)
		if err != nil {
			return nil, err
		}
		h, isHelper := b.(*helper.Helper)
		if o.backend, o.recalls = b, isHelper; isHelper && o.Process+o.Script != "" {
			o.helper = h // It watches its own progress.
		} else if o.Timeout > 0 {
			o.backend = timed{b, o.Timeout}
		}
	}
	return o.backend, nil
}

// Helper returns the helper that the config names, or nil for another backend.
func (o *ODB) Helper(ctx context.Context) (*helper.Helper, error) {
	if o.Process+o.Script == "" {
		return nil, nil
	}
	_, err := o.Backend(ctx)
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.helper, o.Named(err)
}

// Close stops the helper, if there is one. Other backends belong to whoever
// supplied them.
func (o *ODB) Close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed = true; o.helper == nil {
		return nil
	}
	return o.Named(o.helper.Close())
}

// Named adds the ODB's name to an error, if there is one.
func (o *ODB) Named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("odb %s: %w", o.Name, err)
}

// Stat describes those of ids that the ODB holds, in one call.
func (o *ODB) Stat(ctx context.Context, ids []object.ID) (map[object.ID]object.Info, error) {
	b, err := o.Backend(ctx)
	if err != nil {
		return nil, o.Named(err)
	}
	infos, err := b.Stat(ctx, ids)
	held := make(map[object.ID]object.Info, len(infos))
	for _, info := range infos {
		held[info.ID] = info
	}
	return held, o.Named(err)
}

// Get downloads an object, past any cache. Reading it verifies it.
func (o *ODB) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	b, err := o.Backend(ctx)
	if err != nil {
		return nil, o.about(id, err)
	}
	r, err := b.Get(ctx, id)
	if err != nil {
		return nil, o.about(id, err)
	}
	info := object.Info{ID: id, Type: r.Type, Size: r.Size}
	if !info.Type.Valid() || info.Size < 0 {
		_ = r.Close()
		return nil, o.about(id, fmt.Errorf("%w: it is a %s of %d bytes", object.ErrCorrupt, info.Type, info.Size))
	}
	return &object.Reader{Info: info, ReadCloser: &download{odb: o, id: id, verified: object.Verify(info, r), Closer: r}}, nil
}

func (o *ODB) about(id object.ID, err error) error {
	return o.Named(fmt.Errorf("object %s: %w", id, err))
}

type download struct {
	io.Closer
	odb      *ODB
	id       object.ID
	verified io.Reader
}

func (d *download) Read(p []byte) (int, error) {
	n, err := d.verified.Read(p)
	if err != nil && err != io.EOF {
		err = &downloadError{d.odb.about(d.id, err)}
	}
	return n, err
}

// downloadError tells a failure of the source from one of where it was going.
type downloadError struct{ error }

func (e *downloadError) Unwrap() error { return e.error }

// Put stores an object durably.
func (o *ODB) Put(ctx context.Context, info object.Info, r io.Reader) error {
	b, err := o.Backend(ctx)
	if err == nil {
		err = b.Put(ctx, info, r)
	}
	if err != nil {
		return o.Named(fmt.Errorf("put %s: %w", info.ID, err))
	}
	return nil
}

// Tolerate returns the error of a failed put if it must fail the write, and
// otherwise warns: the caller then keeps the blob itself.
func (o *ODB) Tolerate(ctx context.Context, err error) error {
	if o.Required || ctx.Err() != nil {
		return err
	}
	o.env.Logger.WarnContext(ctx, "keeping the blob in the repository", "error", err)
	return nil
}
