package storage

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// IsAncestor reports whether the commit b is a, or descends from it. Tags are
// peeled. In a shallow repository, history ends at the boundary.
func (r *Repository) IsAncestor(ctx context.Context, a, b object.ID) (bool, error) {
	return walking(ctx, r, []object.ID{a, b}, func(src reach.Source) (bool, error) { return reach.IsAncestor(ctx, src, a, b) })
}

// Covered tells a server when it has heard enough haves: it reports whether
// each commit among wants reaches one of them, or a parent of one. It looks no
// further back than the oldest have, so wrong clocks can turn a yes into a no.
func (r *Repository) Covered(ctx context.Context, wants, haves []object.ID) (bool, error) {
	return walking(ctx, r, wants, func(src reach.Source) (bool, error) { return reach.Covered(ctx, src, wants, haves) })
}

// Unreachable returns those of ids, of any type, that tips do not reach. An id
// need not exist, and no blob is downloaded.
func (r *Repository) Unreachable(ctx context.Context, ids, tips []object.ID) ([]object.ID, error) {
	return walking(ctx, r, ids, func(src reach.Source) ([]object.ID, error) { return reach.Unreachable(ctx, src, ids, tips) })
}

// walking runs a query that starts from ids.
func walking[T any](ctx context.Context, r *Repository, ids []object.ID, query func(reach.Source) (T, error)) (T, error) {
	w, err := r.walkable(ctx, ids)
	if err != nil {
		return *new(T), err
	}
	defer w.View.Release()
	return query(w.Source)
}

// walkable is the repository as a walk sees it. It never asks a promisor.
type walkable struct {
	reach.Source
	chain   *odb.Chain
	located map[object.ID]odb.Located // What the ODBs have said so far.
	missing []object.ID               // What they last said that they lack.
}

// walkable prepares for walks from ids. The caller releases the View.
func (r *Repository) walkable(ctx context.Context, ids []object.ID) (w *walkable, err error) {
	w = &walkable{located: map[object.ID]odb.Located{}}
	w.Source = reach.Source{Format: r.format, Stat: w.stat}
	if w.MaxTreeDepth, err = r.maxTreeDepth(ctx); err != nil {
		return nil, err
	}
	if w.chain, err = r.chain(ctx); err != nil {
		return nil, err
	}
	w.Read = w.chain.Read
	if w.Shallow, err = r.Shallow(ctx); err != nil {
		return nil, err
	}
	w.View, err = r.viewOf(ctx, ids)
	return w, err
}

// viewOf returns a View that has the packs which hold ids, so that a walk from
// them does not find a new pack's objects one rescan at a time.
func (r *Repository) viewOf(ctx context.Context, ids []object.ID) (*local.View, error) {
	v, err := r.local.View(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		if p, _ := v.Packed(id); p == nil {
			v.Release()
			return r.local.Rescan(ctx)
		}
	}
	return v, nil
}

func (w *walkable) stat(ctx context.Context, id object.ID) (object.Info, error) {
	if l, ok := w.located[id]; ok {
		return l.Info, nil
	}
	info, err := w.View.Stat(ctx, id)
	if !errors.Is(err, object.ErrNotFound) {
		return info, err
	}
	err = w.locate(ctx, []object.ID{id})
	return w.located[id].Info, err
}

// locate finds, with one call to each ODB, objects that must be in one.
func (w *walkable) locate(ctx context.Context, ids []object.ID) error {
	if len(ids) == 0 {
		return nil
	}
	found, missing, err := w.chain.Locate(ctx, ids)
	w.missing = missing
	w.remember(found)
	if err == nil && len(missing) > 0 {
		err = &object.NotFoundError{ID: missing[0]}
	}
	return err
}

func (w *walkable) remember(found []odb.Located) {
	for _, l := range found {
		w.located[l.ID] = l
	}
}
