package storage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"syscall"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// UsableRefs is [Repository.Refs] for listing, serving or copying refs, where one
// bad ref should cost only that ref. It logs a warning for each of these, and
// passes over it:
//
//   - a file with a name that no ref may have, or that is empty, holds garbage or
//     may not be read;
//   - a symbolic ref that leads nowhere, or in a circle;
//   - a ref whose object is missing, unless a promisor remote may have it.
//
// An error ends the list. Do not use UsableRefs to decide what may be deleted.
func (r *Repository) UsableRefs(ctx context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	return func(yield func(refs.Ref, error) bool) {
		// Nearly every value is in a pack, where one look at the index finds it. If the
		// packs cannot be listed, checkRefValue decides alone.
		isPacked := func(object.ID) bool { return false }
		if v, err := r.local.View(ctx); err == nil {
			defer v.Release()
			isPacked = func(id object.ID) bool {
				p, _ := v.Packed(id)
				return p != nil
			}
		}
		var present object.ID // Neighbours often have one value.
		for ref, err := range r.refs.List(ctx, prefix) {
			name := ref.Name
			if err == nil && ref.Target != "" {
				ref, err = r.Ref(ctx, name)
			}
			if err == nil && (ref.ID.IsZero() || ref.ID != present && !isPacked(ref.ID)) {
				err = r.checkRefValue(ctx, ref)
			}
			if r.warnIfBroken(ctx, name, err) {
				continue
			}
			if err != nil {
				yield(refs.Ref{}, err)
				return
			}
			present = ref.ID
			if !yield(ref, nil) {
				return
			}
		}
	}
}

// passesOver applies the rule of UsableRefs to an item of the ref store's own list.
// A symbolic ref is not followed, since it can be copied as it is.
func (r *Repository) passesOver(ctx context.Context, stored refs.Ref, err error) bool {
	if err == nil && stored.Target == "" {
		err = r.checkRefValue(ctx, stored)
	}
	return r.warnIfBroken(ctx, stored.Name, err)
}

// warnIfBroken reports whether err says that the named ref is broken, and logs it if so.
func (r *Repository) warnIfBroken(ctx context.Context, name string, err error) bool {
	if err == nil || name == "" || !isBrokenRef(err) {
		return false
	}
	r.opts.Logger.WarnContext(ctx, "ignoring a broken ref", "ref", name, "error", err)
	return true
}

// isBrokenRef tells a fault of one ref from a failure to look, such as an I/O error.
func isBrokenRef(err error) bool {
	return errors.Is(err, object.ErrCorrupt) || errors.Is(err, object.ErrNotFound) ||
		errors.Is(err, refs.ErrNotFound) || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.ELOOP)
}

// checkRefValue fails if a resolved ref certainly leads to no object. If the
// object cannot be looked up the ref passes, and whoever reads it gets that error.
func (r *Repository) checkRefValue(ctx context.Context, ref refs.Ref) error {
	if ref.ID.IsZero() {
		return fmt.Errorf("its target %s: %w", ref.Target, refs.ErrNotFound)
	}
	missing, err := r.Missing(ctx, []object.ID{ref.ID})
	certainlyMissing := err == nil && len(missing) > 0 && !r.promised(ctx)
	if certainlyMissing {
		return &object.NotFoundError{ID: ref.ID}
	}
	return nil
}

// usableHead is Ref for HEAD, but takes a broken HEAD, or one on a broken branch,
// for one without a value.
func (r *Repository) usableHead(ctx context.Context) (refs.Ref, error) {
	head, err := r.Ref(ctx, "HEAD")
	if err == nil && !head.ID.IsZero() {
		err = r.checkRefValue(ctx, head)
	}
	if r.warnIfBroken(ctx, "HEAD", err) {
		return refs.Ref{Name: "HEAD"}, nil
	}
	return head, err
}

// symbolicRefProblems returns the symbolic refs below "refs/" that lead to no value.
// They hold no object, so the rest of Fsck does not see them. That does report
// what goes wrong with the list itself.
func (r *Repository) symbolicRefProblems(ctx context.Context) (problems []Problem) {
	for ref, err := range r.refs.List(ctx, "") {
		if err != nil || ref.Target == "" {
			continue
		}
		if _, err := refs.Resolve(ctx, r.refs, ref.Name); err != nil {
			problems = append(problems, Problem{Severity: object.Error, Where: ref.Name, Text: "broken symbolic ref: " + err.Error()})
		}
	}
	return problems
}
