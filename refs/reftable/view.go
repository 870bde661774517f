package reftable

import (
	"context"
	"fmt"
	"iter"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// view is a [refs.Reader] of a work tree's refs at one moment. The shared tables
// also hold the main work tree's own refs, which a linked one does not see.
type view struct {
	format      object.Format
	shared, own merged
	linked      bool
}

func (v *view) isOwn(name string) bool { return v.linked && layout.PerWorkTree(name) }

func (v *view) tables(name string) merged {
	if v.isOwn(name) {
		return v.own
	}
	return v.shared
}

func (v *view) Get(ctx context.Context, name string) (refs.Ref, error) {
	if err := ctx.Err(); err != nil {
		return refs.Ref{}, err
	}
	ref, found, err := v.tables(name).get(name)
	if err != nil {
		return refs.Ref{}, err
	}
	if !found {
		return refs.Ref{}, notFound(name)
	}
	return checkRef(ref)
}

// checkRef returns a ref that git would accept, or else its name and its fault.
func checkRef(ref refs.Ref) (refs.Ref, error) {
	err := refs.CheckName(ref.Name)
	if err == nil && ref.ID.IsZero() {
		err = refs.CheckName(ref.Target)
	}
	if err != nil {
		return refs.Ref{Name: ref.Name}, fmt.Errorf("broken ref %.200q: %w: %v", ref.Name, object.ErrCorrupt, err)
	}
	return ref, nil
}

func (v *view) List(ctx context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	return func(yield func(refs.Ref, error) bool) {
		if err := v.list(ctx, prefix, yield); err != nil {
			yield(refs.Ref{}, err)
		}
	}
}

func (v *view) list(ctx context.Context, prefix string, yield func(refs.Ref, error) bool) error {
	prefix, ok := layout.ListPrefix(prefix)
	if err := ctx.Err(); err != nil || !ok {
		return err
	}
	var own []refs.Ref
	for r, err := range withoutTombstones(v.own.scan(ctx, blockRef, prefix)) {
		if err != nil {
			return err
		}
		if ref := r.ref(v.format); v.isOwn(ref.Name) {
			own = append(own, ref)
		}
	}
	for r, err := range withoutTombstones(v.shared.scan(ctx, blockRef, prefix)) {
		if err != nil {
			return err
		}
		ref := r.ref(v.format)
		for ; len(own) > 0 && own[0].Name < ref.Name; own = own[1:] {
			if !yield(checkRef(own[0])) {
				return nil
			}
		}
		if !v.isOwn(ref.Name) && !yield(checkRef(ref)) {
			return nil
		}
	}
	for _, ref := range own {
		if !yield(checkRef(ref)) {
			break
		}
	}
	return nil
}

// withoutTombstones drops tombstones.
func withoutTombstones(all iter.Seq2[*record, error]) iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		for r, err := range all {
			if (err != nil || r.kind != kindDeleted) && !yield(r, err) {
				return
			}
		}
	}
}

// log yields the records of a reflog.
func (v *view) log(ctx context.Context, name string) iter.Seq2[*record, error] {
	return withoutTombstones(v.tables(name).scan(ctx, blockLog, name+"\x00"))
}

func (v *view) roots(ctx context.Context) ([]object.ID, error) {
	head, _, err := v.shared.get("HEAD")
	if err != nil {
		return nil, err
	}
	ids := []object.ID{head.ID}
	for _, prefix := range layout.PrivatePrefixes() {
		for ref, err := range v.List(ctx, prefix) {
			if err != nil {
				return nil, err
			}
			ids = append(ids, ref.ID)
		}
	}
	for r, err := range withoutTombstones(v.shared.scan(ctx, blockLog, "")) {
		if err != nil {
			return nil, err
		}
		e := r.logEntry(v.format)
		ids = append(ids, e.Old, e.New)
	}
	return ids, nil
}
