package storage

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/gitkeel/gitkeel/refs"
)

// batch is the ref updates of one push or fetch. Unless it is atomic, a refusal of
// one must not stop the others. So it makes as many as it can, in as few
// transactions as it can.
type batch struct {
	updates []refs.Update
	atomic  bool
	message string

	refused   []error // For each update, why it was refused, or nil.
	made      []bool
	published bool // A transaction that publishes the packs has been made.
}

func newBatch(updates []refs.Update, o *PublishOptions) *batch {
	return &batch{
		updates: slices.Clone(updates),
		atomic:  o.Atomic,
		message: o.Message,
		refused: make([]error, len(updates)),
		made:    make([]bool, len(updates)),
	}
}

// refuse records why the ith update is refused. In an atomic batch that refuses all.
func (b *batch) refuse(i int, reason error) {
	b.refused[i] = reason
	if !b.atomic {
		return
	}
	for other := range b.refused {
		b.refused[other] = cmp.Or(b.refused[other], ErrAtomic)
	}
}

// failRest gives a failure to every update that has been neither made nor refused.
func (b *batch) failRest(failure error) {
	for _, i := range b.pending() {
		if !b.made[i] {
			b.refused[i] = failure
		}
	}
}

// pending returns the indexes of the updates that have not been refused.
func (b *batch) pending() (indexes []int) {
	for i, reason := range b.refused {
		if reason == nil {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

func (b *batch) updatesAt(indexes []int) []refs.Update {
	updates := make([]refs.Update, len(indexes))
	for n, i := range indexes {
		updates[n] = b.updates[i]
	}
	return updates
}

// apply makes the pending updates. The first transaction that succeeds, other than
// one of deletions alone, also publishes the writer's packs.
func (b *batch) apply(ctx context.Context, w *writer) error {
	publish := func(ctx context.Context, tx refs.Transaction) error {
		err := w.publishResolved(ctx, tx)
		b.published = b.published || err == nil
		return err
	}
	if b.atomic {
		return b.try(ctx, b.pending(), publish)
	}
	// Deletions go first and apart, to make room for "d" where "d/e" was.
	var deletions, others []int
	for _, i := range b.pending() {
		if _, stores := b.updates[i].Ref(); stores || b.updates[i].Verify {
			others = append(others, i)
		} else {
			deletions = append(deletions, i)
		}
	}
	if err := b.try(ctx, deletions, w.updateResolved); err != nil {
		return err
	}
	return b.try(ctx, others, publish)
}

// try makes some updates in one transaction. After a refusal it goes on with the
// rest in halves, which keeps the work near linear however many are refused.
func (b *batch) try(ctx context.Context, indexes []int, apply func(context.Context, refs.Transaction) error) error {
	if len(indexes) == 0 {
		return nil
	}
	updates := b.updatesAt(indexes)
	err := apply(ctx, refs.Transaction{Updates: updates, Message: b.message})
	if err == nil {
		for _, i := range indexes {
			b.made[i] = true
		}
		return nil
	}
	refusal, isRefusal := errors.AsType[*refs.UpdateError](err)
	if !isRefusal {
		return err
	}

	// A refusal that names none of the updates is charged to the first.
	culprit := max(0, slices.IndexFunc(updates, func(u refs.Update) bool { return u.Name == refusal.Name }))
	b.refuse(indexes[culprit], err)
	if b.atomic {
		return nil
	}
	rest := slices.Delete(indexes, culprit, culprit+1)
	if err := b.try(ctx, rest[:len(rest)/2], apply); err != nil {
		return err
	}
	return b.try(ctx, rest[len(rest)/2:], apply)
}
