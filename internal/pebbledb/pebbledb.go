// Package pebbledb opens Pebble for use in a library.
//
// Pebble answers a failed write by ending the process. Here a failed write
// instead cuts the database off from its disk, which is left as a crash at that
// moment would leave it. Calls in progress fail, and the next one recovers from
// the log as a restart would.
package pebbledb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Options configures [Open].
type Options struct {
	// Schema names the layout of the keys and its version. A new database
	// records it under the key "\x00schema"; one with another is refused.
	Schema string

	Logger *slog.Logger

	// Tune may adjust sizes and compression.
	Tune func(*pebble.Options)
}

// DB is an open database.
type DB struct {
	dir  string
	fs   vfs.FS
	opts Options
	lock *pebble.Lock

	mu      sync.Mutex
	idle    sync.Cond // Signals that calls is zero.
	calls   int
	session *session // Nil after a failure, until the next call.
	closed  bool
}

type fsKey struct{}

// WithFS returns a context that makes [Open] use fsys, for tests that fail or
// forget writes.
func WithFS(ctx context.Context, fsys vfs.FS) context.Context {
	return context.WithValue(ctx, fsKey{}, fsys)
}

// Open opens or creates the database in dir. If it is open elsewhere, the error
// matches [ErrLocked] and says where.
func Open(ctx context.Context, dir string, opts *Options) (*DB, error) {
	if dir == "" {
		return nil, errors.New("no directory given for the Pebble database")
	}
	d := &DB{dir: dir, opts: *cmp.Or(opts, &Options{})}
	d.idle.L = &d.mu
	d.opts.Logger = cmp.Or(d.opts.Logger, slog.New(slog.DiscardHandler)).With("pebble", dir)
	if err := d.acquire(ctx); err != nil {
		return nil, fmt.Errorf("open Pebble database %s: %w", dir, err)
	}
	if err := d.Do(d.checkSchema); err != nil {
		_ = d.Close()
		return nil, err
	}
	d.removeTables()
	return d, nil
}

func (d *DB) acquire(ctx context.Context) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	injected, _ := ctx.Value(fsKey{}).(vfs.FS)
	d.fs = cmp.Or(injected, vfs.Default)
	if err := mkdirAll(d.fs, d.dir); err != nil {
		return err
	}
	if injected == nil {
		// Within one process, Pebble tells directories apart by name alone.
		if d.dir, err = filepath.Abs(d.dir); err != nil {
			return err
		}
		if d.dir, err = filepath.EvalSymlinks(d.dir); err != nil {
			return err
		}
	}
	d.lock, err = lock(d.fs, d.dir)
	return err
}

func (d *DB) checkSchema(db *pebble.DB) error {
	if d.opts.Schema == "" {
		return nil
	}
	key := []byte("\x00schema")
	it, err := db.NewIter(nil)
	if err != nil {
		return err
	}
	var found string
	empty := !it.First()
	if it.SeekGE(key) && string(it.Key()) == string(key) {
		found = string(it.Value())
	}
	switch err := it.Close(); {
	case err != nil:
		return err
	case empty:
		return db.Set(key, []byte(d.opts.Schema), pebble.Sync)
	case found != d.opts.Schema:
		return fmt.Errorf("the Pebble database %s holds %q, not %q", d.dir, cmp.Or(found, "other data"), d.opts.Schema)
	}
	return nil
}

// Do calls fn with the database. Only the result of Do tells whether what fn
// read or wrote can be trusted: Pebble's own calls succeed when the disk has
// failed. A write that fails may still be there afterwards, as a whole.
//
// Iterators and snapshots must not outlive fn. Calls may be concurrent and may
// nest, but recovery and Close wait for them all. Recovery yields a new
// *pebble.DB, which may lack writes that were not synced.
func (d *DB) Do(fn func(*pebble.DB) error) error {
	s, err := d.enter()
	if err != nil {
		return err
	}
	defer d.leave()
	err = fn(s.db)
	return cmp.Or(s.failure(), err)
}

func (d *DB) enter() (s *session, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil, fmt.Errorf("use Pebble database %s: %w", d.dir, fs.ErrClosed)
	}
	d.dropFailed()
	if d.session == nil {
		if d.session, err = d.start(); err != nil {
			return nil, fmt.Errorf("open Pebble database %s: %w", d.dir, err)
		}
	}
	if err := d.session.failure(); err != nil {
		return nil, err
	}
	d.calls++
	return d.session, nil
}

func (d *DB) leave() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.calls--; d.calls == 0 {
		d.dropFailed()
		d.idle.Broadcast()
	}
}

// dropFailed ends a session that has failed, once nobody uses it. The caller holds mu.
func (d *DB) dropFailed() {
	if d.calls == 0 && d.session != nil && d.session.failure() != nil {
		_ = d.session.db.Close()
		d.session = nil
	}
}

// Close waits for the calls in progress and releases the directory. Later calls
// fail with fs.ErrClosed, except that closing again does nothing.
func (d *DB) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	for d.calls > 0 {
		d.idle.Wait()
	}
	var err error
	if s := d.session; s != nil {
		err = errors.Join(s.db.Close(), s.failure())
	}
	if d.lock != nil {
		err = errors.Join(err, d.lock.Close())
	}
	d.session, d.lock = nil, nil
	return err
}
