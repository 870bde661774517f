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
func Open(ctx context.Context, fsys vfs.FS, dir string, open func(context.Context) (Store, error)) (external.Backend, error) {
	u := &unmade{fs: fsys, dir: dir, open: open}
	store, err := u.forReading(ctx)
	if err != nil {
		return nil, err
	}
	if store != nil {
		return store, nil
	}
	return u, nil
}

// IsUnmade reports whether store came from Open, and did not exist when it was
// last used.
func IsUnmade(store external.RecordStore) bool {
	u, ok := store.(*unmade)
	if !ok {
		return false
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.store == nil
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

// unmade stands for a store that did not exist when it was opened.
type unmade struct {
	fs   vfs.FS
	dir  string
	open func(context.Context) (Store, error)

	mu    sync.Mutex
	store Store
}

// forReading returns the store, or nil if there still is none.
func (u *unmade) forReading(ctx context.Context) (Store, error) {
	u.mu.Lock()
	store := u.store
	u.mu.Unlock()
	if store != nil {
		return store, nil
	}
	found, err := exists(u.fs, u.dir)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, ctx.Err()
	}
	return u.forWriting(ctx)
}

// forWriting returns the store, which it creates if it must.
func (u *unmade) forWriting(ctx context.Context) (Store, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.store == nil {
		store, err := u.open(ctx)
		if err != nil {
			return nil, err
		}
		u.store = store
	}
	return u.store, nil
}

func (u *unmade) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	store, err := u.forReading(ctx)
	if store == nil {
		return nil, err
	}
	return store.Stat(ctx, ids)
}

func (u *unmade) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	store, err := u.forReading(ctx)
	if err != nil {
		return nil, err
	}
	if store == nil {
		return nil, &object.NotFoundError{ID: id}
	}
	return store.Get(ctx, id)
}

func (u *unmade) Put(ctx context.Context, info object.Info, r io.Reader) error {
	store, err := u.forWriting(ctx)
	if err != nil {
		return err
	}
	return store.Put(ctx, info, r)
}

func (u *unmade) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return func(yield func(object.Info, error) bool) {
		store, err := u.forReading(ctx)
		if err != nil {
			yield(object.Info{}, err)
		}
		if store != nil {
			store.List(ctx)(yield)
		}
	}
}

func (u *unmade) Delete(ctx context.Context, id object.ID) error {
	store, err := u.forReading(ctx)
	if store == nil {
		return err
	}
	return store.Delete(ctx, id)
}

func (u *unmade) GetRecord(ctx context.Context, name string) ([]byte, error) {
	store, err := u.forReading(ctx)
	if err != nil {
		return nil, err
	}
	if store == nil {
		return nil, fmt.Errorf("no store is in %s: %w", u.dir, fs.ErrNotExist)
	}
	return store.GetRecord(ctx, name)
}

func (u *unmade) PutRecord(ctx context.Context, name string, content []byte) error {
	store, err := u.forWriting(ctx)
	if err != nil {
		return err
	}
	return store.PutRecord(ctx, name, content)
}

func (u *unmade) ListRecords(ctx context.Context, folder string) ([]string, error) {
	store, err := u.forReading(ctx)
	if store == nil {
		return nil, err
	}
	return store.ListRecords(ctx, folder)
}

func (u *unmade) DeleteRecord(ctx context.Context, name string) error {
	store, err := u.forReading(ctx)
	if store == nil {
		return err
	}
	return store.DeleteRecord(ctx, name)
}
