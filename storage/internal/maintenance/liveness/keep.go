package liveness

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/connect"
)

// InUse reports whether an object is live or kept.
func (s *Survey) InUse(id object.ID) bool {
	_, kept := s.kept[id]
	return kept || s.IsLive(id)
}

// Keep keeps some objects and all that they reach. The walk ends at an object that
// is absent or malformed. An object that cannot be read is an error.
func (s *Survey) Keep(ctx context.Context, ids []object.ID) error { return s.keep(ctx, s.View, ids) }

func (s *Survey) keep(ctx context.Context, v *local.View, ids []object.ID) error {
	var todo []object.ID
	add := func(id object.ID, t object.Type) {
		// An object that was first named as a blob may yet be something else.
		if followed, ok := s.kept[id]; followed || !ok && s.IsLive(id) {
			return
		}
		follow := t != object.TypeBlob
		s.kept[id] = follow
		if follow {
			todo = append(todo, id)
		}
	}
	for _, id := range ids {
		add(id, 0)
	}
	for len(todo) > 0 {
		id := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		var data []byte
		info, err := s.Stat(ctx, v, id)
		if err == nil && info.Type != object.TypeBlob {
			_, data, err = s.Bytes(ctx, v, id)
		}
		if err != nil && !errors.Is(err, object.ErrNotFound) {
			return err
		}
		_ = connect.Named(s.Store.Format, info.Type, data, nil, func(id object.ID, t object.Type) {
			add(id, t)
			if info.Type == object.TypeCommit && t == object.TypeTree {
				s.KeptRoots = append(s.KeptRoots, id)
			}
		})
	}
	return ctx.Err()
}

// KeepAll keeps what any root or any of the repository's own objects names.
func (s *Survey) KeepAll(ctx context.Context) error {
	if s.Unreadable != nil {
		return s.Unreadable
	}
	ids := slices.AppendSeq(slices.Clone(s.Weak), maps.Keys(s.Loose))
	for n, p := range s.View.Packs {
		if p.Own {
			for _, id := range s.Dead(n) {
				ids = append(ids, id)
			}
		}
	}
	return s.Keep(ctx, ids)
}

// KeepNew keeps what the present roots reach, and what has been written or
// freshened since the survey, except in the packs that ours names. If the caller
// has called Drain, nothing else can come into use until it lets writers in again.
func (s *Survey) KeepNew(ctx context.Context, ours map[string]bool) error {
	now, err := TakeSurvey(ctx, s.Repo)
	if err != nil {
		return err
	}
	defer now.Close()
	if now.Unreadable != nil {
		return now.Unreadable
	}
	if !slices.Equal(now.Source.Shallow, s.Source.Shallow) {
		return errors.New("the shallow boundary has moved")
	}
	ids := append(now.Tips(), now.Weak...)
	for id, info := range now.Loose {
		if !vfs.Unchanged(s.Loose[id], info) {
			ids = append(ids, id)
		}
	}
	before := map[string]*local.Pack{}
	for _, p := range s.View.Packs {
		if p.Own {
			before[p.Name()] = p
		}
	}
	for _, p := range now.View.Packs {
		if p.Own && !ours[p.Name()] && Touched(before[p.Name()], p) {
			for pos := range p.Len() {
				ids = append(ids, p.Index().ID(pos))
			}
		}
	}
	return s.keep(ctx, now.View, ids)
}

// Touched reports whether a pack is new, or has been published again, freshened
// or given a .keep file since an earlier scan, which may be nil.
func Touched(before, now *local.Pack) bool {
	return before == nil || now.Has(".keep") && !before.Has(".keep") ||
		!now.Files[".pack"].ModTime.Equal(before.Files[".pack"].ModTime)
}

// Absent returns the objects in use that are neither packed nor loose.
func (s *Survey) Absent(ctx context.Context) (ids []object.ID, err error) {
	for _, set := range []map[object.ID]bool{s.unpacked, s.kept} {
		for id := range set {
			ok, err := s.View.Has(ctx, id)
			if err != nil {
				return nil, err
			}
			if !ok {
				ids = append(ids, id)
			}
		}
	}
	slices.SortFunc(ids, object.ID.Compare)
	return ids, nil
}
