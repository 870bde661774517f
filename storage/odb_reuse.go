package storage

import (
	"bytes"
	"context"
	"io"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/odbprune"
	"github.com/gitkeel/gitkeel/storage/internal/walk/connect"
)

// PruneODB marks a blob when no object or ref names it, and its grace period runs
// from then. Whatever names the blob again must take the mark off first, or a
// blob that was used yesterday could be deleted today. A blob gets a name in three
// ways: through a received pack, a written tree or tag, or a ref. The callers
// hold off pruning meanwhile.

// unmark takes the marks off some blobs.
func (r *Repository) unmark(ctx context.Context, ids ...object.ID) error {
	return odbprune.Unmark(ctx, r.locks(), r.format, ids)
}

// unmarkReceived takes the marks off the blobs that the packs hold or name.
func (q *Quarantine) unmarkReceived(ctx context.Context) error {
	if len(q.packs) == 0 {
		return nil
	}
	return odbprune.UnmarkFunc(ctx, q.repo.locks(), q.repo.format, q.links.Mentions)
}

// unmarkTargets takes the marks off the blobs that refs are about to point at.
func (r *Repository) unmarkTargets(ctx context.Context, updates []refs.Update) error {
	var ids []object.ID
	for _, u := range updates {
		if !u.New.IsZero() && !isBranch(u.Name) {
			ids = append(ids, u.New)
		}
	}
	return r.unmark(ctx, ids...)
}

// unmarkNamed takes the marks off the blobs that a tree or a tag names. It returns
// a reader to use in place of content.
func (r *Repository) unmarkNamed(ctx context.Context, t object.Type, size int64, content io.Reader) (io.Reader, error) {
	if t != object.TypeTree && t != object.TypeTag {
		return content, nil
	}
	marked, err := odbprune.HasMarks(r.locks())
	if !marked {
		return content, err
	}
	data, err := io.ReadAll(io.LimitReader(content, size+1))
	if err != nil {
		return nil, err
	}
	var blobs []object.ID
	_ = connect.Named(r.format, t, data, nil, func(id object.ID, named object.Type) { // A malformed object names nothing more.
		if named == object.TypeBlob {
			blobs = append(blobs, id)
		}
	})
	return bytes.NewReader(data), r.unmark(ctx, blobs...)
}
