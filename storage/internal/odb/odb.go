package odb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/url"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/helper"
	"github.com/gitkeel/gitkeel/internal/storeid"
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
	Caches   *blobcache.Pool // What the bounded caches are part of.
	Logger   *slog.Logger

	// Open returns the backend that a policy names.
	Open func(context.Context, *Policy) (external.Backend, error)

	// Anchor makes the path in a URL absolute.
	Anchor func(url string) string

	// NoLooseCache turns off the cache of an ODB that would keep loose objects.
	NoLooseCache bool

	// Identity is nil if stores are not to be checked.
	Identity *Identity
}

// ODB is one external object database. Its backend is opened on first use.
type ODB struct {
	Policy
	Cache *blobcache.Cache // Nil unless it has a bounded one.

	env *Env

	// These are set when the backend is opened, under mu, and stay the same afterwards.
	mu            sync.Mutex
	opened        external.Backend     // Under the policy's timeout.
	records       external.RecordStore // Nil if the backend keeps none.
	rawRecords    external.RecordStore // The same without the timeout.
	helper        *helper.Helper       // The backend, if it is a helper that the config named.
	remembersPuts bool                 // The backend is a helper, whose Stat believes its own puts.
	closed        bool

	verified    atomic.Bool                  // The store has been found to be the right one.
	bindingTurn chan struct{}                // Held by the writer who is binding the repository to it.
	listedAs    atomic.Pointer[storeid.User] // How the store lists the repository, once it does.

	warnedDenied, warnedUnmade atomic.Bool
}

// New returns an ODB that has not been opened.
func New(p Policy, env *Env) *ODB {
	if p.CacheSize == KeepLocal && env.NoLooseCache {
		p.CacheSize = 0
	}
	o := &ODB{Policy: p, env: env, bindingTurn: make(chan struct{}, 1)}
	if p.CacheSize > 0 {
		// The prefix keeps a name such as ".." a plain one.
		o.Cache = env.Caches.Cache(env.FS, filepath.Join(env.CacheDir, "odb-"+url.QueryEscape(p.Name)), p.CacheSize)
	}
	return o
}

// Backend returns the backend, under the policy's timeout. It fails until the
// store is the one that the repository used before.
func (o *ODB) Backend(ctx context.Context) (external.Backend, error) {
	if err := o.open(ctx); err != nil {
		return nil, err
	}
	if !o.verified.Load() {
		if err := o.identify(ctx, toRead); err != nil {
			return nil, err
		}
		o.verified.Store(true)
	}
	return o.opened, nil
}

// open opens the backend, unless that has been done.
func (o *ODB) open(ctx context.Context) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return errors.New("closed")
	}
	if o.opened != nil {
		return nil
	}
	backend, err := o.env.Open(ctx, &o.Policy)
	if err != nil {
		return err
	}
	o.opened = backend
	o.records, _ = backend.(external.RecordStore)
	o.rawRecords = o.records
	h, isHelper := backend.(*helper.Helper)
	o.remembersPuts = isHelper
	if isHelper && o.Process+o.Script != "" {
		o.helper = h // It watches its own progress.
		return nil
	}
	if o.Timeout > 0 {
		limited := timed{backend, o.Timeout}
		o.opened = limited
		if o.records != nil {
			o.records = timedRecords{o.records, limited}
		}
	}
	return nil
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
	o.closed = true
	if o.helper == nil {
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

// Stat describes those of ids that the ODB holds, in one call if all is well. A
// damaged object costs only itself: the others are described, and the error is a
// *[DamageError].
func (o *ODB) Stat(ctx context.Context, ids []object.ID) (map[object.ID]object.Info, error) {
	b, err := o.Backend(ctx)
	if err != nil {
		return nil, o.Named(err)
	}
	held := map[object.ID]object.Info{}
	damage := &DamageError{Objects: map[object.ID]error{}}
	var stat func(ids []object.ID) error
	stat = func(ids []object.ID) error {
		infos, err := b.Stat(ctx, ids)
		for _, info := range infos {
			held[info.ID] = info
		}
		if !errors.Is(err, object.ErrCorrupt) || len(ids) == 0 {
			return err
		}
		if len(ids) == 1 {
			damage.Objects[ids[0]] = o.Named(err)
			return nil
		}
		// A backend fails the whole call, so the damage is found by halving.
		if err := stat(ids[:len(ids)/2]); err != nil {
			return err
		}
		return stat(ids[len(ids)/2:])
	}
	if err := stat(ids); err != nil {
		return held, o.Named(err)
	}
	if len(damage.Objects) > 0 {
		return held, damage
	}
	return held, nil
}

// DamageError lists objects of which an ODB has only a damaged copy. All other
// objects that were asked about have been answered for.
type DamageError struct {
	Objects map[object.ID]error
}

// Error gives the cause for one object, and counts the rest.
func (e *DamageError) Error() string {
	first := e.Unwrap().Error()
	if len(e.Objects) == 1 {
		return first
	}
	return fmt.Sprintf("%s (and %d more damaged objects)", first, len(e.Objects)-1)
}

// Unwrap returns the cause for the object with the lowest id.
func (e *DamageError) Unwrap() error {
	return e.Objects[slices.MinFunc(slices.Collect(maps.Keys(e.Objects)), object.ID.Compare)]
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
