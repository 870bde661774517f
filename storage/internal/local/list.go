package local

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// IDs returns, in order, the ids that start with a lower-case hexadecimal prefix.
func (s *Store) IDs(ctx context.Context, prefix string) (ids []object.ID, err error) {
	lowest, err := s.Format.ParseID(prefix + strings.Repeat("0", max(0, 2*s.Format.Size()-len(prefix))))
	if err != nil {
		return nil, err
	}
	ids, v, err := s.looseIDs(ctx, prefix)
	if err != nil {
		return nil, err
	}
	defer v.Release()
	defer vfs.Guard().Recover(&err, "pack index")
	for _, p := range v.Packs {
		index := p.Index()
		if err := index.Verify(); err != nil {
			return nil, err
		}
		for pos := index.Search(lowest); pos < p.Len(); pos++ {
			id := index.ID(pos)
			if prefix != "" && !strings.HasPrefix(id.String(), prefix) {
				break
			}
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, object.ID.Compare)
	return slices.Compact(ids), v.Damage
}

// looseIDs lists loose objects and only then scans the packs, so that an
// object that is being packed is seen at least once.
func (s *Store) looseIDs(ctx context.Context, prefix string) ([]object.ID, *View, error) {
	v, err := s.Rescan(ctx)
	if err != nil {
		return nil, nil, err
	}
	defer v.Release()
	var ids []object.ID
	for _, l := range v.Loose {
		for id, err := range l.List(ctx, prefix) {
			if err != nil {
				return nil, nil, err
			}
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, object.ID.Compare)
	later, err := s.Rescan(ctx)
	return slices.Compact(ids), later, err
}

// Each calls fn once for every object, in the order that is cheapest to read.
func (s *Store) Each(ctx context.Context, fn func(object.Info, io.Reader) error) error {
	ids, v, err := s.looseIDs(ctx, "")
	if err != nil {
		return err
	}
	defer v.Release()
	for n, p := range v.Packs {
		err := p.Each(ctx, func(info object.Info, r io.Reader) error {
			if seen, err := v.packedBefore(n, info.ID); seen || err != nil {
				return err
			}
			return fn(info, r)
		})
		if err != nil {
			return err
		}
	}
	for _, id := range ids {
		seen, err := v.packedBefore(len(v.Packs), id)
		if err != nil {
			return err
		}
		if seen {
			continue
		}
		r, err := v.Read(ctx, id)
		if errors.Is(err, object.ErrNotFound) {
			continue // Pruned since it was listed.
		}
		if err != nil {
			return err
		}
		if err := errors.Join(fn(r.Info, r), r.Close()); err != nil {
			return err
		}
	}
	return v.Damage
}

// packedBefore reports whether one of the first n packs has id.
func (v *View) packedBefore(n int, id object.ID) (seen bool, err error) {
	if n == 0 {
		return false, nil
	}
	defer vfs.Guard().Recover(&err, "pack index")
	first, _, ok := v.Find(id)
	return ok && first < n, nil
}

// Packed returns the first pack that has id, or nil.
func (v *View) Packed(id object.ID) (p *Pack, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	if n, _, ok := v.Find(id); ok {
		p = v.Packs[n]
	}
	return p, nil
}

// Holds reports whether the pack has id.
func (p *Pack) Holds(id object.ID) (ok bool, err error) {
	defer vfs.Guard().Recover(&err, p.Name())
	_, ok = p.Index().Find(id)
	return ok, nil
}
