package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/connect"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// MissingError lists objects that should be in a repository and are not. It
// matches [object.ErrNotFound].
type MissingError struct {
	IDs []object.ID
}

// Error names the first object and counts the rest.
func (e *MissingError) Error() string { return "missing " + describe(e.IDs) }

// Unwrap returns [object.ErrNotFound].
func (e *MissingError) Unwrap() error { return object.ErrNotFound }

// CheckOptions adjust [Quarantine.Check].
type CheckOptions struct {
	// Shallow are more commits to take as having no parents. Unshallow are
	// shallow commits whose parents must now be present.
	Shallow, Unshallow []object.ID

	// Complete are objects known to be whole, as those at refs are.
	Complete []object.ID
}

// Check returns nil if all that tips reach is in the quarantine, the
// repository or an ODB, or is promised by a promisor remote. Absent objects
// give a *[MissingError]. It downloads no blob from an ODB that can say what it
// holds, and its cost follows what is new. What it finds is safe from pruning
// until Publish or Close. Where gitkeel.reachableOnly is set, an object is absent
// unless the quarantine has it or a ref reaches it.
func (q *Quarantine) Check(ctx context.Context, tips []object.ID, opts *CheckOptions) error {
	o := cmp.Or(opts, &CheckOptions{})
	if err := q.check(ctx, tips, o); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	maps.Copy(q.checkedTips, idSet(tips))
	maps.Copy(q.takenAsShallow, idSet(o.Shallow))
	maps.Copy(q.parentsFound, idSet(o.Unshallow))
	return nil
}

// checkRest checks what Publish is about to rely on, unless Check has done so
// with the same boundary.
func (q *Quarantine) checkRest(ctx context.Context, updates []refs.Update, o *PublishOptions) error {
	for _, id := range slices.Concat(o.Shallow, o.Unshallow) {
		if id.IsZero() || id.Format() != q.repo.format {
			return fmt.Errorf("%s cannot be a shallow commit of a %s repository", id, q.repo.format)
		}
	}
	for _, id := range o.Shallow {
		delete(q.takenAsShallow, id)
	}
	// An earlier check counts only if it took no commit for shallow that Publish will not.
	earlierChecksHold := len(q.takenAsShallow) == 0
	var tips, unshallow []object.ID
	for _, u := range updates {
		if !u.New.IsZero() && (!earlierChecksHold || !q.checkedTips[u.New]) {
			tips = append(tips, u.New)
		}
	}
	for _, id := range o.Unshallow {
		if !earlierChecksHold || !q.parentsFound[id] {
			unshallow = append(unshallow, id)
		}
	}
	if len(tips)+len(unshallow) == 0 {
		return nil
	}
	return q.check(ctx, tips, &CheckOptions{Shallow: o.Shallow, Unshallow: unshallow})
}

func (q *Quarantine) check(ctx context.Context, tips []object.ID, o *CheckOptions) error {
	ctx, _, err := q.beginWrite(ctx)
	if err != nil {
		return err
	}
	tips = slices.DeleteFunc(slices.Clone(tips), object.ID.IsZero)
	v, err := q.view.local.Rescan(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	for _, id := range o.Unshallow {
		c, err := q.view.ReadCommit(ctx, id)
		if err != nil {
			return err
		}
		tips = append(tips, c.Parents...)
	}
	if err := q.confineLate(ctx); err != nil {
		return err
	}
	if q.confined != nil {
		if err := q.confined.check(ctx, v, tips, o.Shallow); err != nil {
			return err
		}
	}
	// The edge is where the new history is expected to meet the old.
	edge, blobs, simple := q.links.Boundary()
	for _, id := range tips {
		if q.links.Type(id) == 0 {
			edge, simple = append(edge, id), false
		}
	}
	depth, err := q.repo.maxTreeDepth(ctx)
	if err != nil {
		return err
	}
	// If the packs lack only blobs, as after a clone, indexing has seen every link and
	// no walk is needed.
	if q.packFailed == nil && simple && !q.links.MayNest(depth) && q.allBlobs(ctx, v, blobs) {
		return nil
	}
	return q.view.walkToRefs(ctx, v, tips, edge, o)
}

// allBlobs reports whether ids are all blobs that an ODB is known to hold or
// that are here. Any doubt is left to a walk, which finds who needs what.
func (q *Quarantine) allBlobs(ctx context.Context, v *local.View, ids []object.ID) bool {
	var absent []object.ID
	for _, id := range ids {
		if info, err := v.Stat(ctx, id); errors.Is(err, object.ErrNotFound) {
			absent = append(absent, id)
		} else if err != nil || info.Type != object.TypeBlob {
			return false
		}
	}
	if len(absent) == 0 {
		return true
	}
	chain, err := q.view.chain(ctx)
	return err == nil && len(chain.Held(ctx, absent)) == len(absent)
}

// walkToRefs fails if anything is missing between some tips and the history that the
// refs reach. The edge is where the two are expected to meet.
func (r *Repository) walkToRefs(ctx context.Context, v *local.View, tips, edge []object.ID, o *CheckOptions) error {
	known, err := r.knownTips(ctx, edge, o.Complete)
	if err != nil {
		return err
	}
	w, err := r.newWalk(ctx, v)
	if err != nil {
		return err
	}
	w.Source.Shallow = append(w.Source.Shallow, o.Shallow...)
	if err := w.From(ctx, tips, known); err != nil {
		return err
	}
	missing, err := r.Missing(ctx, w.Blobs)
	if err != nil {
		return err
	}
	return missingUnlessPromised(ctx, v, append(w.Missing, missing...))
}

// checkWhole walks from some tips to the refs, and fails if anything is missing. The
// shallow commits are taken to have no parents.
func (r *Repository) checkWhole(ctx context.Context, tips, shallow []object.ID) error {
	v, err := r.local.View(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	return r.walkToRefs(ctx, v, tips, tips, &CheckOptions{Shallow: shallow})
}

func missingUnlessPromised(ctx context.Context, v *local.View, absent []object.ID) error {
	missing, err := connect.Unpromised(ctx, v, absent)
	if err == nil && len(missing) > 0 {
		return &MissingError{IDs: missing}
	}
	return err
}

// newWalk returns a walk of v that reads from ODBs but asks no promisor remote.
func (r *Repository) newWalk(ctx context.Context, v *local.View) (*connect.Walk, error) {
	depth, err := r.maxTreeDepth(ctx)
	if err != nil {
		return nil, err
	}
	shallow, err := r.Shallow(ctx)
	near := r.offline()
	return &connect.Walk{
		Source: reach.Source{View: v, Format: r.format, Shallow: shallow, MaxTreeDepth: depth, Read: near.peek},
		Stat:   near.Stat,
	}, err
}

// knownTips returns objects at which a walk can stop, because all that they reach is
// here. If each object of the edge is the value of a ref, as after most pushes, that
// is the edge. Otherwise it is the values of all refs.
func (r *Repository) knownTips(ctx context.Context, edge, complete []object.ID) ([]object.ID, error) {
	unseen, known := idSet(edge), slices.Clone(complete)
	if head, err := r.Ref(ctx, "HEAD"); err == nil && !head.ID.IsZero() {
		known = append(known, head.ID)
	}
	for _, id := range known {
		delete(unseen, id)
	}
	if len(unseen) == 0 {
		return edge, nil
	}
	for ref, err := range r.Refs(ctx, "") {
		if err != nil && ref.Name == "" {
			return nil, err
		}
		if err != nil {
			continue // A broken ref vouches for nothing.
		}
		known = append(known, cmp.Or(ref.Peeled, ref.ID))
		delete(unseen, ref.ID)
		delete(unseen, ref.Peeled)
		if len(unseen) == 0 {
			return edge, nil
		}
	}
	return known, nil
}
