package storage

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// IsAncestor reports whether the commit a is an ancestor of the commit b, or is b
// itself. Tags are peeled. In a shallow repository, history ends at the boundary.
func (r *Repository) IsAncestor(ctx context.Context, a, b object.ID) (bool, error) {
	return walking(ctx, r, []object.ID{a, b}, func(src reach.Source) (bool, error) { return reach.IsAncestor(ctx, src, a, b) })
}

// Covered tells a server when it has heard enough haves. It reports whether each
// commit among wants reaches a have, or the parent of a have. It looks no further
// back than the date of the oldest have, so wrong commit dates can make it report
// false where true would be right.
func (r *Repository) Covered(ctx context.Context, wants, haves []object.ID) (bool, error) {
	return walking(ctx, r, wants, func(src reach.Source) (bool, error) { return reach.Covered(ctx, src, wants, haves) })
}

// Unreachable returns those of ids, of any type, that tips do not reach. An id
// need not exist, and no blob is downloaded.
func (r *Repository) Unreachable(ctx context.Context, ids, tips []object.ID) ([]object.ID, error) {
	return walking(ctx, r, ids, func(src reach.Source) ([]object.ID, error) { return reach.Unreachable(ctx, src, ids, tips) })
}

// walking calls query with a Source for walks that start from ids. The Source is
// valid only during the call.
func walking[T any](ctx context.Context, r *Repository, ids []object.ID, query func(reach.Source) (T, error)) (T, error) {
	w, err := r.walkable(ctx, ids)
	if err != nil {
		return *new(T), err
	}
	defer w.View.Release()
	return query(w.Source)
}

// walkable is the repository as a walk sees it: one view of the packs and loose
// objects, and the ODBs behind that. It never asks a promisor remote.
type walkable struct {
	reach.Source
	chain   *odb.Chain
	located map[object.ID]odb.Located // The objects that have been found in ODBs so far.
	missing []object.ID               // The ids that the last call of locate did not find.
}

// walkable prepares for walks from ids. The caller releases the View.
func (r *Repository) walkable(ctx context.Context, ids []object.ID) (w *walkable, err error) {
	w = &walkable{located: map[object.ID]odb.Located{}}
	w.Source = reach.Source{Format: r.format, Stat: w.stat}
	w.MaxTreeDepth, err = r.maxTreeDepth(ctx)
	if err != nil {
		return nil, err
	}
	w.chain, err = r.chain(ctx)
	if err != nil {
		return nil, err
	}
	w.Read = w.chain.Read
	w.Shallow, err = r.Shallow(ctx)
	if err != nil {
		return nil, err
	}
	w.View, err = r.viewOf(ctx, ids)
	return w, err
}

// viewOf returns a View for a walk from ids. If one of them is in no known pack, it
// may be in a new one, so viewOf rescans first. Otherwise the walk would need a
// rescan for each object of that pack.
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

// stat describes an object that is local or in an ODB.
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

// locate looks for ids with one call to each ODB, and records the answers in
// w.located and w.missing. It fails unless all are found.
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
