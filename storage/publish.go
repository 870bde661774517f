package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
)

// PublishOptions adjust [Quarantine.Publish].
type PublishOptions struct {
	Atomic  bool   // One refused update refuses them all.
	Message string // For reflogs.

	// Shallow commits are added to the shallow file, and Unshallow removed.
	Shallow, Unshallow []object.ID

	// Warn, if set, is told what the sender should hear: the first few lines of
	// its .gitattributes that cannot route as they seem to.
	Warn func(text string)
}

// ErrAtomic refuses an update because another of the same atomic set was.
var ErrAtomic = errors.New("atomic transaction failed")

// Publish moves routed blobs to their ODBs, locks and compares the refs,
// publishes the packs, and only then moves the refs. It first runs
// [Quarantine.Check] for what has not passed that. It can be called once.
//
// refused has an entry for each update: nil if it was made, and otherwise why
// not. If all are refused, no pack is published; with no updates, all are. A
// failure that is no single ref's is returned as err, and is the entry of the
// updates that it kept from being made.
func (q *Quarantine) Publish(ctx context.Context, updates []refs.Update, opts *PublishOptions) (refused []error, err error) {
	defer q.endWrite(ctx)
	o := cmp.Or(opts, &PublishOptions{})
	b := newBatch(updates, o)
	if err = q.publish(ctx, b, o); err != nil {
		b.failRest(err)
	}
	return b.refused, err
}

// publish is the second half of a push or a fetch. Each step makes durable what
// the next one names.
func (q *Quarantine) publish(ctx context.Context, b *batch, o *PublishOptions) error {
	// Keep maintenance from deleting objects, unless Check has done so already.
	if err := q.repo.writable(); err != nil {
		return err
	}
	ctx, w, err := q.beginWrite(ctx)
	if err != nil {
		return err
	}

	// Refuse the updates whose new values are absent or of the wrong type.
	for i := range b.updates {
		err := q.view.resolveUpdate(ctx, &b.updates[i])
		if _, isRefusal := errors.AsType[*refs.UpdateError](err); isRefusal {
			b.refuse(i, err)
		} else if err != nil {
			return err
		}
	}
	wanted := b.updatesAt(b.pending())
	if len(b.updates) > 0 && len(wanted) == 0 {
		return nil
	}

	// Make sure that all which the others reach is here.
	if err := q.checkRest(ctx, wanted, o); err != nil {
		return err
	}

	// What is used again gets a new grace period, in the ODBs and in the repository.
	if err := q.unmarkReceived(ctx); err != nil {
		return err
	}
	if err := q.repo.restartGrace(ctx, slices.DeleteFunc(wanted, q.bringsValueOf)); err != nil {
		return err
	}

	// Put the routed blobs into their ODBs, and take them out of the packs.
	if err := q.route(ctx, o.Warn); err != nil {
		return err
	}

	// Lock and compare the refs, publish the packs, and move the refs.
	if err := w.write.addPacks(ctx, arrivals{packs: q.packs, shallow: o.Shallow, view: q.view}); err != nil {
		return err
	}
	if len(b.updates) == 0 {
		err = w.publishObjects(ctx)
	} else {
		err = b.apply(ctx, w)
	}
	if err != nil || len(b.updates) > 0 && !b.published {
		return err
	}

	// Only now that their parents are in place do commits stop being shallow.
	return q.repo.editShallow(ctx, nil, o.Unshallow)
}

// bringsValueOf reports whether an update's new value is in the quarantine's packs.
func (q *Quarantine) bringsValueOf(u refs.Update) bool {
	return slices.ContainsFunc(q.packs, func(in *incoming) bool {
		holds, err := in.open.Holds(u.New)
		return holds && err == nil
	})
}

func (in *incoming) publish(ctx context.Context, to pack.Store, extra ...pack.Upload) error {
	if in.promisor {
		extra = append(extra, textFile(in.Name+".promisor", ""))
	}
	if err := in.Publish(ctx, to, extra...); err != nil {
		return fmt.Errorf("publish %s: %w", in.Name, err)
	}
	return nil
}

func textFile(name, text string) pack.Upload {
	return pack.Upload{Name: name, Content: strings.NewReader(text), Size: int64(len(text))}
}
