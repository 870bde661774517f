package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
)

// getter is one way to get a T from either kind of store.
type getter[T any] struct {
	packed func(*Pack, context.Context, int) (T, error)
	loose  func(*loose.Store, context.Context, object.ID) (T, error)
	empty  func(object.Info) T // For the empty tree, which git knows without storing it.
}

// get tries every copy of id, and then those that one rescan finds. If none
// can be read it returns the first failure, and only without one "not found".
func (g getter[T]) get(ctx context.Context, v *View, id object.ID) (T, error) {
	result, ok, failure := g.try(ctx, v, id)
	if ok {
		return result, nil
	}
	if id == v.store.emptyTree {
		return g.empty(object.Info{ID: id, Type: object.TypeTree}), nil
	}
	fresh, err := v.store.Rescan(ctx)
	if err != nil {
		return result, cmp.Or(failure, err)
	}
	defer fresh.Release()
	if fresh != v {
		result, ok, err = g.try(ctx, fresh, id)
		if ok {
			return result, nil
		}
	}
	err = cmp.Or(failure, err, fresh.Damage)
	if err == nil {
		err = fresh.verifyMiss(id)
	}
	if err != nil {
		return result, fmt.Errorf("object %s: %w", id, err)
	}
	return result, &object.NotFoundError{ID: id}
}

// verifyMiss fails if a damaged index may be hiding id.
func (v *View) verifyMiss(id object.ID) (err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	for i := 0; i < len(v.Packs) && err == nil && id.Format() == v.Format(); i++ {
		err = v.Packs[i].Index().VerifyMiss(id)
	}
	return err
}

func (g getter[T]) try(ctx context.Context, v *View, id object.ID) (result T, ok bool, failure error) {
	if id.Format() != v.Format() {
		return result, false, nil
	}
	defer vfs.Guard().Recover(&failure, "pack index")
	for n, pos, ok := v.Find(id); ok; n, pos, ok = v.findFrom(n+1, id) {
		result, err := g.packed(v.Packs[n], ctx, pos)
		if err == nil {
			return result, true, nil
		}
		failure = cmp.Or(failure, err)
	}
	for _, l := range v.Loose {
		result, err := g.loose(l, ctx, id)
		if err == nil {
			return result, true, nil
		}
		if !errors.Is(err, object.ErrNotFound) {
			failure = cmp.Or(failure, err)
		}
	}
	return result, false, failure
}

// Stat returns an object's type and size.
func (v *View) Stat(ctx context.Context, id object.ID) (object.Info, error) {
	return getter[object.Info]{(*Pack).Stat, (*loose.Store).Stat, func(i object.Info) object.Info { return i }}.get(ctx, v, id)
}

// Has reports whether an object is here, without reading it.
func (v *View) Has(ctx context.Context, id object.ID) (bool, error) {
	ok, err := getter[bool]{
		func(*Pack, context.Context, int) (bool, error) { return true, nil },
		func(l *loose.Store, ctx context.Context, id object.ID) (bool, error) {
			ok, err := l.Has(ctx, id)
			if err == nil && !ok {
				err = object.ErrNotFound
			}
			return ok, err
		},
		func(object.Info) bool { return true },
	}.get(ctx, v, id)
	if errors.Is(err, object.ErrNotFound) {
		return false, nil
	}
	return ok, err
}

type content struct {
	typ  object.Type
	data []byte
}

// Bytes returns a whole object. The content is read-only, and stays valid.
func (v *View) Bytes(ctx context.Context, id object.ID) (object.Type, []byte, error) {
	c, err := getter[content]{
		func(p *Pack, ctx context.Context, pos int) (c content, err error) {
			c.typ, c.data, err = p.Bytes(ctx, pos)
			return c, err
		},
		func(l *loose.Store, ctx context.Context, id object.ID) (content, error) {
			r, err := l.Read(ctx, id)
			if err != nil {
				return content{}, err
			}
			data, err := ReadAll(r)
			return content{r.Type, data}, err
		},
		func(i object.Info) content { return content{i.Type, []byte{}} },
	}.get(ctx, v, id)
	return c.typ, c.data, err
}

// ReadAll reads and closes r. It believes a declared size only so far.
func ReadAll(r *object.Reader) ([]byte, error) {
	defer r.Close()
	buf := bytes.NewBuffer(make([]byte, 0, min(r.Size, 1<<20)+bytes.MinRead))
	_, err := buf.ReadFrom(r)
	return buf.Bytes(), err
}

// Read opens an object. The reader outlives the View.
func (v *View) Read(ctx context.Context, id object.ID) (*object.Reader, error) {
	return getter[*object.Reader]{(*Pack).Read, (*loose.Store).Read, func(i object.Info) *object.Reader {
		return &object.Reader{Info: i, ReadCloser: io.NopCloser(bytes.NewReader(nil))}
	}}.get(ctx, v, id)
}
