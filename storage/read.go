package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

// This file reads objects. The function lookup holds the order in which places are
// tried, and package odb explains what happens once a read reaches the ODBs.

// eagerCheckSize is the size up to which a damaged local object already fails to
// open, so that lookup goes on to the ODBs. A larger one fails while it is read.
const eagerCheckSize = 32 << 10

// inView calls get with a store's present view, which it holds during the call.
func inView[T any](ctx context.Context, s *local.Store, id object.ID, get func(*local.View, context.Context, object.ID) (T, error)) (T, error) {
	v, err := s.View(ctx)
	if err != nil {
		return *new(T), err
	}
	defer v.Release()
	return get(v, ctx, id)
}

// lookup tries each place that may have an object: the packs and loose objects with
// fromLocal, then the ODBs with fromODBs, and last the promisor remote. If it finds
// no good copy, the error says "not found" only if no place has failed.
func lookup[T any](ctx context.Context, r *Repository, id object.ID,
	fromLocal func(*local.View, context.Context, object.ID) (T, error),
	fromODBs func(*odb.Chain, context.Context, object.ID) (T, error),
) (T, error) {
	result, localErr := inView(ctx, r.local, id, fromLocal)
	if localErr == nil {
		return result, nil
	}
	if id.IsZero() || id.Format() != r.format {
		return result, localErr // No other place can have such an id.
	}

	// The ODBs are asked after any local error, since one may have a good copy of an
	// object that is damaged here.
	chain, err := r.chain(ctx)
	if err == nil {
		result, err = fromODBs(chain, ctx, id)
	}
	if err == nil {
		return result, nil
	}
	if !errors.Is(localErr, object.ErrNotFound) {
		return result, localErr
	}
	if !errors.Is(err, object.ErrNotFound) || !r.promised(ctx) {
		return result, err
	}

	// The promisor remote fetches into the local store.
	if err := r.askPromisor(ctx, []object.ID{id}); err != nil {
		return result, err
	}
	return inView(ctx, r.local, id, fromLocal)
}

// Read opens an object, which the caller closes. The content streams, whatever its
// size. If it is wrong, reading fails before all of it has been delivered. The
// error matches [object.ErrNotFound] only if every place to look has answered.
func (r *Repository) Read(ctx context.Context, id object.ID) (_ *object.Reader, err error) {
	obj := r.fromBlobCache(ctx, id)
	if obj == nil {
		obj, err = lookup(ctx, r, id, (*local.View).Read, (*odb.Chain).Read)
	}
	if err == nil && obj.Size > eagerCheckSize {
		obj.ReadCloser = &repairingReader{ReadCloser: obj.ReadCloser, repair: func() {
			if good, err := lookup(ctx, r, id, (*local.View).Read, (*odb.Chain).Read); err == nil {
				_ = good.Close()
			}
		}}
	}
	return obj, err
}

// fromBlobCache opens an object that is in an ODB's bounded cache and in no pack, or
// returns nil. It is a shortcut: lookup would find the same copy, but only after it
// had rescanned the packs and checked the config for changes.
func (r *Repository) fromBlobCache(ctx context.Context, id object.ID) *object.Reader {
	chain := r.odbs.caching.Load()
	if chain == nil || ctx.Err() != nil {
		return nil
	}
	v, err := r.local.View(ctx)
	if err != nil {
		return nil
	}
	defer v.Release()
	if p, err := v.Packed(id); p != nil || err != nil {
		return nil
	}
	return chain.Cached(id)
}

// repairingReader calls repair once if its stream meets damage. The repair looks the
// object up again, which replaces a bad cached copy. This reader still fails, but
// the next one succeeds, even in another process.
type repairingReader struct {
	io.ReadCloser
	repair func() // Nil once it has been called.
}

func (r *repairingReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if r.repair != nil && errors.Is(err, object.ErrCorrupt) {
		r.repair()
		r.repair = nil
	}
	return n, err
}

// peek opens an object as Read does, but keeps no copy of what an ODB sends.
func (r *Repository) peek(ctx context.Context, id object.ID) (*object.Reader, error) {
	return lookup(ctx, r, id, (*local.View).Read, (*odb.Chain).Peek)
}

// Stat returns an object's type and size. It downloads nothing from an ODB
// that can say what it holds. In a partial clone it fetches as Read does.
func (r *Repository) Stat(ctx context.Context, id object.ID) (object.Info, error) {
	fromODBs := func(chain *odb.Chain, ctx context.Context, id object.ID) (object.Info, error) {
		found, _, err := chain.Locate(ctx, []object.ID{id})
		if len(found) > 0 {
			return found[0].Info, nil
		}
		if err != nil {
			return object.Info{}, err
		}
		return object.Info{}, &object.NotFoundError{ID: id}
	}
	return lookup(ctx, r, id, (*local.View).Stat, fromODBs)
}

// StatLocal returns the type and size of a packed or loose object. It asks no ODB
// and no promisor remote.
func (r *Repository) StatLocal(ctx context.Context, id object.ID) (object.Info, error) {
	return inView(ctx, r.local, id, (*local.View).Stat)
}

// Missing returns those of ids that are neither here nor in an ODB. It makes
// one call to each ODB, and never asks a promisor remote.
func (r *Repository) Missing(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	v, err := r.local.View(ctx)
	if err != nil {
		return nil, err
	}
	defer v.Release()
	var absent []object.ID
	for _, id := range ids {
		here, err := v.Has(ctx, id)
		if err != nil {
			return nil, err
		}
		if !here {
			absent = append(absent, id)
		}
	}
	if len(absent) == 0 {
		return nil, nil
	}
	chain, err := r.chain(ctx)
	if err != nil {
		return nil, err
	}
	_, absent, err = chain.Locate(ctx, absent)
	return absent, err
}

// Rescan notices packs that others have added or removed. A read that misses
// does so by itself.
func (r *Repository) Rescan(ctx context.Context) error {
	v, err := r.local.Rescan(ctx)
	if err != nil {
		return err
	}
	v.Release()
	return nil
}

// Objects yields the id of every packed and loose object, in order. Objects
// that only an ODB has are left out.
func (r *Repository) Objects(ctx context.Context) iter.Seq2[object.ID, error] {
	return func(yield func(object.ID, error) bool) {
		ids, err := r.local.IDs(ctx, "")
		for _, id := range ids {
			if !yield(id, nil) {
				return
			}
		}
		if err != nil {
			yield(object.ID{}, err)
		}
	}
}

// ReadEach calls fn for each of [Repository.Objects], one at a time, in the
// order that is fastest to read. The content is valid only during the call.
func (r *Repository) ReadEach(ctx context.Context, fn func(info object.Info, content io.Reader) error) error {
	return r.local.Each(ctx, fn)
}

// loadedObject is an object's type and, if that is the wanted one, its content.
type loadedObject struct {
	typ  object.Type
	data []byte
}

// load returns the whole content of an object, and fails unless it has the wanted
// type. The caller must not change the content.
func (r *Repository) load(ctx context.Context, id object.ID, want object.Type) ([]byte, error) {
	// The type comes first, so that a huge blob is not loaded by mistake.
	fromLocal := func(v *local.View, ctx context.Context, id object.ID) (loadedObject, error) {
		info, err := v.Stat(ctx, id)
		if err != nil || info.Type != want {
			return loadedObject{typ: info.Type}, err
		}
		typ, data, err := v.Bytes(ctx, id)
		return loadedObject{typ, data}, err
	}
	fromODBs := func(chain *odb.Chain, ctx context.Context, id object.ID) (loadedObject, error) {
		obj, err := chain.Read(ctx, id)
		if err != nil {
			return loadedObject{}, err
		}
		if obj.Type != want {
			return loadedObject{typ: obj.Type}, obj.Close()
		}
		data, err := local.ReadAll(obj)
		return loadedObject{want, data}, err
	}
	loaded, err := lookup(ctx, r, id, fromLocal, fromODBs)
	if err == nil && loaded.typ != want {
		return nil, fmt.Errorf("object %s is a %s, not a %s", id, loaded.typ, want)
	}
	return loaded.data, err
}

// loadParsed loads an object of type t and decodes it.
func loadParsed[T any](ctx context.Context, r *Repository, id object.ID, t object.Type, decode func(object.Format, []byte) (*T, error)) (*T, error) {
	data, err := r.load(ctx, id, t)
	if err != nil {
		return nil, err
	}
	parsed, err := decode(r.format, data)
	if err != nil {
		return nil, fmt.Errorf("object %s: %w", id, err)
	}
	return parsed, nil
}

// ReadCommit reads and parses a commit.
func (r *Repository) ReadCommit(ctx context.Context, id object.ID) (*object.Commit, error) {
	return loadParsed(ctx, r, id, object.TypeCommit, object.ParseCommit)
}

// ReadTree reads and parses a tree.
func (r *Repository) ReadTree(ctx context.Context, id object.ID) (*object.Tree, error) {
	return loadParsed(ctx, r, id, object.TypeTree, object.ParseTree)
}

// ReadTag reads and parses an annotated tag.
func (r *Repository) ReadTag(ctx context.Context, id object.ID) (*object.Tag, error) {
	return loadParsed(ctx, r, id, object.TypeTag, object.ParseTag)
}

// Peel follows tags from id, and describes the first object that is not one.
func (r *Repository) Peel(ctx context.Context, id object.ID) (object.Info, error) {
	for {
		info, err := r.Stat(ctx, id)
		if err != nil || info.Type != object.TypeTag {
			return info, err
		}
		tag, err := r.ReadTag(ctx, id)
		if err != nil {
			return object.Info{}, err
		}
		id = tag.Target
	}
}
