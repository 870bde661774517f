package storage

import (
	"bytes"
	"context"
	"io"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// writer is a [write] together with the steps that are the same in every [home].
// Each call that changes objects or refs makes one, uses it and ends it.
//
// There are three ways to move refs. publishWithRefs takes updates as a user gives
// them. publishResolved takes updates whose values the caller has already checked, as
// a push has. updateResolved is the same, but publishes no object.
type writer struct {
	write write
	root  *Repository // The repository itself.
	view  *Repository // Also shows what has been stored. Read through this.
}

// beginWrite starts a change. The caller does its work under the returned context,
// and then calls end.
func (r *Repository) beginWrite(ctx context.Context) (context.Context, *writer, error) {
	if err := r.writable(); err != nil {
		return nil, nil, err
	}
	write, err := r.home.beginWrite(ctx)
	if err != nil {
		return nil, nil, err
	}
	return write.inside(ctx), &writer{write: write, root: r, view: r}, nil
}

// beginStoring is beginWrite for a caller that will store objects one by one.
func (r *Repository) beginStoring(ctx context.Context) (context.Context, *writer, error) {
	ctx, w, err := r.beginWrite(ctx)
	if err != nil {
		return nil, nil, err
	}
	if w.view, err = w.write.openDraft(ctx); err != nil {
		w.end(ctx)
		return nil, nil, err
	}
	return ctx, w, nil
}

func (w *writer) end(ctx context.Context) { w.write.end(ctx) }

// store stores an object of a known size in the repository itself, not in an ODB.
func (w *writer) store(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error) {
	content, err := w.root.unmarkNamed(ctx, t, size, content)
	if err != nil {
		return object.ID{}, err
	}
	id, err := w.write.storeObject(ctx, t, size, content)
	if err != nil || t != object.TypeBlob {
		return id, err
	}
	return id, w.root.unmark(ctx, id)
}

func (w *writer) storeBytes(ctx context.Context, t object.Type, content []byte) (object.ID, error) {
	return w.store(ctx, t, int64(len(content)), bytes.NewReader(content))
}

// publishObjects makes what was stored or added part of the repository, with no ref.
func (w *writer) publishObjects(ctx context.Context) error { return w.write.publish(ctx, nil) }

// publishWithRefs checks the new values of a transaction, and then applies it and
// publishes what was stored.
func (w *writer) publishWithRefs(ctx context.Context, tx refs.Transaction) error {
	// A pack that is still open may have been pruned before this write began.
	if err := w.view.Rescan(ctx); err != nil {
		return err
	}
	tx.Updates = slices.Clone(tx.Updates)
	for i := range tx.Updates {
		if err := w.view.resolveUpdate(ctx, &tx.Updates[i]); err != nil {
			return err
		}
	}
	if err := w.root.restartGrace(ctx, tx.Updates); err != nil {
		return err
	}
	return w.publishResolved(ctx, tx)
}

// publishResolved is publishWithRefs for updates that the caller has checked.
func (w *writer) publishResolved(ctx context.Context, tx refs.Transaction) error {
	if err := w.prepare(ctx, &tx); err != nil {
		return err
	}
	return w.write.publish(ctx, &tx)
}

// updateResolved applies checked updates that need none of the new objects.
func (w *writer) updateResolved(ctx context.Context, tx refs.Transaction) error {
	if err := w.prepare(ctx, &tx); err != nil {
		return err
	}
	return w.write.updateRefs(ctx, tx)
}

// prepare does what comes just before any transaction: it keeps the blobs that refs
// will name from being pruned, and names the user for the reflogs.
func (w *writer) prepare(ctx context.Context, tx *refs.Transaction) error {
	if err := w.root.unmarkTargets(ctx, tx.Updates); err != nil {
		return err
	}
	if tx.Who.Name != "" {
		return nil
	}
	c, err := w.root.Config(ctx)
	if err != nil {
		return err
	}
	tx.Who = c.user()
	return nil
}

// newValues returns the objects that some updates make refs point at.
func newValues(updates []refs.Update) (ids []object.ID) {
	for _, u := range updates {
		if !u.New.IsZero() && !u.Verify {
			ids = append(ids, u.New)
		}
	}
	return ids
}
