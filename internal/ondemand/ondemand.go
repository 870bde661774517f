// Package ondemand puts off making a store's directory until something is written
// to it. Looking for a store must not create one: its path may be the mount point
// of a disk that is not there yet.
package ondemand

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Store is a backend with records.
type Store interface {
	external.Backend
	external.RecordStore
}

// Open returns what open does if dir holds a store. Otherwise it returns a store
// that reads as empty, and calls open once one has appeared or is written to.
func Open(ctx context.Context, dir string, open func(context.Context) (Store, error)) (external.Backend, error) {
	return openIfMade(ctx, &deferred{fs: vfs.OS{}, dir: dir, open: open})
}

// OpenDir is Open for a namespace of the directory store in dir.
func OpenDir(ctx context.Context, fsys vfs.FS, dir, namespace string) (external.Backend, error) {
	open := func(context.Context) (Store, error) { return dirstore.Open(fsys, dir, namespace) }
	return openIfMade(ctx, &deferred{fs: fsys, dir: dir, open: open})
}

func openIfMade(ctx context.Context, d *deferred) (external.Backend, error) {
	store, err := d.forReading(ctx)
	if err != nil {
		return nil, err
	}
	if store != nil {
		return store, nil
	}
	return d, nil
}

// IsUnmade reports whether store came from this package, and is one that no use so far has found.
func IsUnmade(store external.RecordStore) bool {
	d, ok := store.(*deferred)
	if !ok {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.store == nil
}

// exists reports whether dir holds a directory store or a Pebble database. A
// store of format version 1 has no records, and is known by its other entries.
func exists(fsys vfs.FS, dir string) (bool, error) {
	_, err := fsys.Stat(filepath.Join(dir, recorddir.Folder))
	if err == nil {
		return true, nil
	}
	if errors.Is(err, syscall.ENOTDIR) || !vfs.Absent(err) {
		return false, err
	}
	entries, err := fsys.ReadDir(dir)
	if err != nil && !vfs.Absent(err) {
		return false, err
	}
	return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		return slices.ContainsFunc([]string{"shared", "ns-", "sha256-", "MANIFEST-", "OPTIONS-"}, func(prefix string) bool {
			return strings.HasPrefix(entry.Name(), prefix)
		})
	}), nil
}

// deferred is a [Store] that opens the real one when it is first needed.
type deferred struct {
	fs   vfs.FS
	dir  string
	open func(context.Context) (Store, error)

	mu    sync.Mutex
	store Store
}

// forReading returns the store, or nil if there still is none.
func (d *deferred) forReading(ctx context.Context) (Store, error) {
	d.mu.Lock()
	store := d.store
	d.mu.Unlock()
	if store != nil {
		return store, nil
	}
	found, err := exists(d.fs, d.dir)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, ctx.Err()
	}
	return d.forWriting(ctx)
}

// forWriting returns the store, which it creates if it must.
func (d *deferred) forWriting(ctx context.Context) (Store, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.store == nil {
		store, err := d.open(ctx)
		if err != nil {
			return nil, err
		}
		d.store = store
	}
	return d.store, nil
}

func (d *deferred) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	store, err := d.forReading(ctx)
	if store == nil {
		return nil, err
	}
	return store.Stat(ctx, ids)
}

func (d *deferred) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	store, err := d.forReading(ctx)
	if err != nil {
		return nil, err
	}
	if store == nil {
		return nil, &object.NotFoundError{ID: id}
	}
	return store.Get(ctx, id)
}

func (d *deferred) Put(ctx context.Context, info object.Info, r io.Reader) error {
	store, err := d.forWriting(ctx)
	if err != nil {
		return err
	}
	return store.Put(ctx, info, r)
}

func (d *deferred) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return func(yield func(object.Info, error) bool) {
		store, err := d.forReading(ctx)
		if err != nil {
			yield(object.Info{}, err)
		}
		if store != nil {
			store.List(ctx)(yield)
		}
	}
}

func (d *deferred) Delete(ctx context.Context, id object.ID) error {
	store, err := d.forReading(ctx)
	if store == nil {
		return err
	}
	return store.Delete(ctx, id)
}

func (d *deferred) GetRecord(ctx context.Context, name string) ([]byte, error) {
	store, err := d.forReading(ctx)
	if err != nil {
		return nil, err
	}
	if store == nil {
		return nil, fmt.Errorf("no store is in %s: %w", d.dir, fs.ErrNotExist)
	}
	return store.GetRecord(ctx, name)
}

func (d *deferred) PutRecord(ctx context.Context, name string, content []byte) error {
	store, err := d.forWriting(ctx)
	if err != nil {
		return err
	}
	return store.PutRecord(ctx, name, content)
}

func (d *deferred) ListRecords(ctx context.Context, folder string) ([]string, error) {
	store, err := d.forReading(ctx)
	if store == nil {
		return nil, err
	}
	return store.ListRecords(ctx, folder)
}

func (d *deferred) DeleteRecord(ctx context.Context, name string) error {
	store, err := d.forReading(ctx)
	if store == nil {
		return err
	}
	return store.DeleteRecord(ctx, name)
}
