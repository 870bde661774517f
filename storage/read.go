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

// inView makes one lookup in a store's present view.
func inView[T any](ctx context.Context, s *local.Store, id object.ID, get func(*local.View, context.Context, object.ID) (T, error)) (T, error) {
	v, err := s.View(ctx)
	if err != nil {
		return *new(T), err
	}
	defer v.Release()
	return get(v, ctx, id)
}

// lookup goes down the chain: the local store, the ODBs, the promisor remote.
// A damaged local copy does not stop it, and a failure outranks "not found".
func lookup[T any](ctx context.Context, r *Repository, id object.ID,
	near func(*local.View, context.Context, object.ID) (T, error),
	far func(*odb.Chain, context.Context, object.ID) (T, error),
) (T, error) {
	result, nearErr := inView(ctx, r.local, id, near)
	if nearErr == nil || id.IsZero() || id.Format() != r.format {
		return result, nearErr
	}
	chain, err := r.chain(ctx)
	if err == nil {
		result, err = far(chain, ctx, id)
	}
	switch {
	case err == nil:
		return result, nil
	case !errors.Is(nearErr, object.ErrNotFound):
		return result, nearErr
	case !errors.Is(err, object.ErrNotFound) || !r.promised(ctx):
		return result, err
	}
	if err := r.askPromisor(ctx, []object.ID{id}); err != nil {
		return result, err
	}
	return inView(ctx, r.local, id, near)
}

// Read opens an object, which the caller closes. It streams, whatever its
// size, and if its content is wrong a read fails before that is complete. The
// error matches [object.ErrNotFound] only if every place to look has answered.
func (r *Repository) Read(ctx context.Context, id object.ID) (_ *object.Reader, err error) {
	obj := r.cached(ctx, id)
	if obj == nil {
		obj, err = lookup(ctx, r, id, (*local.View).Read, (*odb.Chain).Read)
	}
	if err == nil && obj.Size > 32<<10 { // Damage in a smaller one is found before now.
		obj.ReadCloser = &mending{obj.ReadCloser, func() {
			if good, err := lookup(ctx, r, id, (*local.View).Read, (*odb.Chain).Read); err == nil {
				_ = good.Close()
			}
		}}
	}
	return obj, err
}

// cached opens an object that is in a bounded cache and in no pack, or returns
// nil. It spares a hit the rescan and the look at the config that a miss needs.
func (r *Repository) cached(ctx context.Context, id object.ID) *object.Reader {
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

// mending looks an object up once more if its stream meets damage. That is too
// late for this reader, but it replaces a bad cached copy for the next, who may
// be another process.
type mending struct {
	io.ReadCloser
	mend func()
}

func (m *mending) Read(p []byte) (int, error) {
	n, err := m.ReadCloser.Read(p)
	if m.mend != nil && errors.Is(err, object.ErrCorrupt) {
		m.mend()
		m.mend = nil
	}
	return n, err
}

// peek is Read for a caller that must leave no trace: it caches nothing.
func (r *Repository) peek(ctx context.Context, id object.ID) (*object.Reader, error) {
	return lookup(ctx, r, id, (*local.View).Read, (*odb.Chain).Peek)
}

// Stat returns an object's type and size. It downloads nothing from an ODB
// that can say what it holds; in a partial clone it fetches as Read does.
func (r *Repository) Stat(ctx context.Context, id object.ID) (object.Info, error) {
	return lookup(ctx, r, id, (*local.View).Stat, func(c *odb.Chain, ctx context.Context, id object.ID) (object.Info, error) {
		found, _, err := c.Locate(ctx, []object.ID{id})
		if len(found) > 0 {
			return found[0].Info, nil
		} else if err == nil {
			err = &object.NotFoundError{ID: id}
		}
		return object.Info{}, err
	})
}

// StatLocal is Stat for packs and loose objects alone.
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
		if ok, err := v.Has(ctx, id); err != nil {
			return nil, err
		} else if !ok {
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
	if err == nil {
		v.Release()
	}
	return err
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

type content struct {
	typ  object.Type
	data []byte
}

// load returns the whole of an object that must have a type. It is read-only.
func (r *Repository) load(ctx context.Context, id object.ID, want object.Type) ([]byte, error) {
	// The type comes first, so that a huge blob is not loaded by mistake.
	c, err := lookup(ctx, r, id, func(v *local.View, ctx context.Context, id object.ID) (c content, err error) {
		info, err := v.Stat(ctx, id)
		if c.typ = info.Type; err == nil && c.typ == want {
			c.typ, c.data, err = v.Bytes(ctx, id)
		}
		return c, err
	}, func(chain *odb.Chain, ctx context.Context, id object.ID) (content, error) {
		obj, err := chain.Read(ctx, id)
		if err != nil {
			return content{}, err
		} else if obj.Type != want {
			return content{typ: obj.Type}, obj.Close()
		}
		data, err := local.ReadAll(obj)
		return content{want, data}, err
	})
	if err == nil && c.typ != want {
		return nil, fmt.Errorf("object %s is a %s, not a %s", id, c.typ, want)
	}
	return c.data, err
}

func parse[T any](ctx context.Context, r *Repository, id object.ID, t object.Type, decode func(object.Format, []byte) (*T, error)) (*T, error) {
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
	return parse(ctx, r, id, object.TypeCommit, object.ParseCommit)
}

// ReadTree reads and parses a tree.
func (r *Repository) ReadTree(ctx context.Context, id object.ID) (*object.Tree, error) {
	return parse(ctx, r, id, object.TypeTree, object.ParseTree)
}

// ReadTag reads and parses an annotated tag.
func (r *Repository) ReadTag(ctx context.Context, id object.ID) (*object.Tag, error) {
	return parse(ctx, r, id, object.TypeTag, object.ParseTag)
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
