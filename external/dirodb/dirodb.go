// Package dirodb keeps external objects in a directory, one checksummed file
// each. Any number of processes may share it.
//
// An object is at DIR/NAMESPACE/ab/cdef…, and is written in DIR/NAMESPACE/tmp first.
package dirodb

import (
	"context"
	"io"
	"iter"

	"github.com/gitkeel/gitkeel/internal/dirstore"
	"github.com/gitkeel/gitkeel/object"
)

// Store is one namespace of a directory. It is an external.Backend and an
// external.RecordStore, and holds nothing open.
type Store struct{ store *dirstore.Store }

// Open returns a namespace, which may be any text, of the store in dir. It
// creates the folders, and removes what interrupted puts left an hour ago or more.
func Open(ctx context.Context, dir, namespace string) (*Store, error) {
	store, err := dirstore.Open(dirstore.DiskFor(ctx), dir, namespace)
	if err != nil {
		return nil, err
	}
	return &Store{store}, nil
}

// Stat implements external.Backend.
func (s *Store) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	return s.store.Stat(ctx, ids)
}

// Get implements external.Backend.
func (s *Store) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	return s.store.Get(ctx, id)
}

// Put implements external.Backend. It replaces an existing file, and so
// repairs a damaged one.
func (s *Store) Put(ctx context.Context, info object.Info, r io.Reader) error {
	return s.store.Put(ctx, info, r)
}

// List implements external.Backend. It ignores files that are not named like
// objects. A damaged file does not stop it: the list then ends in an error that
// names each one, and matches [object.ErrCorrupt].
func (s *Store) List(ctx context.Context) iter.Seq2[object.Info, error] { return s.store.List(ctx) }

// Delete implements external.Backend.
func (s *Store) Delete(ctx context.Context, id object.ID) error { return s.store.Delete(ctx, id) }

// GetRecord implements external.RecordStore.
func (s *Store) GetRecord(ctx context.Context, name string) ([]byte, error) {
	return s.store.GetRecord(ctx, name)
}

// PutRecord implements external.RecordStore.
func (s *Store) PutRecord(ctx context.Context, name string, content []byte) error {
	return s.store.PutRecord(ctx, name, content)
}

// ListRecords implements external.RecordStore.
func (s *Store) ListRecords(ctx context.Context, folder string) ([]string, error) {
	return s.store.ListRecords(ctx, folder)
}

// DeleteRecord implements external.RecordStore.
func (s *Store) DeleteRecord(ctx context.Context, name string) error {
	return s.store.DeleteRecord(ctx, name)
}
