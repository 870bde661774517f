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
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/packname"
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
	o := cmp.Or(opts, &PublishOptions{})
	b := &batch{repo: q.view, shallow: o.Shallow, updates: slices.Clone(updates), atomic: o.Atomic,
		refused: make([]error, len(updates)), made: make([]bool, len(updates))}
	defer q.release()
	if err = q.publish(ctx, b, o); err != nil {
		for _, i := range b.pending() {
			if !b.made[i] {
				b.refused[i] = err
			}
		}
	}
	return b.refused, err
}

func (q *Quarantine) publish(ctx context.Context, b *batch, o *PublishOptions) (err error) {
	r := q.repo
	if err := r.writable(); err != nil {
		return err
	} else if ctx, err = q.hold(ctx); err != nil {
		return err
	}
	for i := range b.updates {
		if err := q.view.complete(ctx, &b.updates[i]); err != nil && !b.refuse(i, err) {
			return err
		}
	}
	if len(b.updates) > 0 && len(b.pending()) == 0 {
		return nil
	}
	var tips []object.ID
	for _, i := range b.pending() {
		tips = append(tips, b.updates[i].New)
	}
	if err := q.checkRest(ctx, tips, o); err != nil {
		return err
	} else if err := q.route(ctx, o.Warn); err != nil {
		return err
	}
	if err := r.restartGrace(ctx, q.withoutArriving(b)); err != nil {
		return err
	}
	p := &publisher{q: q, shallow: o.Shallow}
	defer p.finish(ctx)
	if err := p.upload(ctx); err != nil {
		return err
	}
	if len(b.updates) == 0 {
		err = p.publish(ctx)
	} else {
		err = b.apply(ctx, refs.Transaction{Message: o.Message, Prepared: func(ctx context.Context) error {
			b.repo = r // From now on gc can delete objects that the quarantine still shows.
			return p.publish(ctx)
		}})
	}
	if err == nil && p.done {
		err = r.editShallow(ctx, nil, o.Unshallow)
	}
	return err
}

// withoutArriving returns the pending updates whose new values are not in the
// quarantine's own packs.
func (q *Quarantine) withoutArriving(b *batch) (updates []refs.Update) {
	for _, i := range b.pending() {
		arriving := slices.ContainsFunc(q.packs, func(in *incoming) bool {
			holds, err := in.open.Holds(b.updates[i].New)
			return holds && err == nil
		})
		if !arriving {
			updates = append(updates, b.updates[i])
		}
	}
	return updates
}

// publisher puts a quarantine's packs in place.
type publisher struct {
	q       *Quarantine
	shallow []object.ID
	uploads uploads
	keeps   []string
	done    bool
}

// upload does the slow part of publishing to a host, before any ref is locked.
// The packs need no .keep file there, because they appear as the refs move.
func (p *publisher) upload(ctx context.Context) error {
	if p.uploads.Host = p.q.repo.host; p.uploads.Host == nil {
		return nil
	}
	for _, in := range p.q.packs {
		if err := in.publish(ctx, &p.uploads); err != nil {
			return err
		}
	}
	return nil
}

func (p *publisher) publish(ctx context.Context) error {
	if p.done {
		return nil
	}
	place := p.keepAndPublish
	if p.uploads.Host != nil {
		place = p.uploads.finish
	}
	if err := place(ctx); err != nil {
		return err
	}
	p.done = true
	return p.q.repo.editShallow(ctx, p.shallow, nil)
}

// keepAndPublish gives each pack a .keep file, which hides it from gc and from
// "git repack" until the refs have moved.
func (p *publisher) keepAndPublish(ctx context.Context) error {
	r := p.q.repo
	if len(p.q.packs) == 0 { // Publishing one settles the others too.
		return r.local.Settle()
	}
	for _, in := range p.q.packs {
		if err := packname.Choose(ctx, r.local.Home, r.notes(ctx), in.Staged); err != nil {
			return fmt.Errorf("publish %s: %w", in.Name, err)
		}
		var extra []pack.Upload
		keep := in.Name + ".keep"
		if f, err := r.local.Home.Open(ctx, keep); err == nil {
			_ = f.Close() // Someone else keeps this very pack.
		} else {
			extra = append(extra, textFile(keep, gc.KeepNote))
			p.keeps = append(p.keeps, keep)
		}
		if err := in.publish(ctx, r.local.Home, extra...); err != nil {
			return err
		}
	}
	return nil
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

func (p *publisher) finish(ctx context.Context) {
	if len(p.keeps) == 0 {
		return
	}
	r := p.q.repo
	if err := r.local.Home.Retire(context.WithoutCancel(ctx), p.keeps); err != nil {
		r.opts.Logger.WarnContext(ctx, "cannot remove a .keep file; gc will", "error", err)
	}
}

func textFile(name, text string) pack.Upload {
	return pack.Upload{Name: name, Content: strings.NewReader(text), Size: int64(len(text))}
}

// batch makes as many of some updates as it can, in as few transactions.
type batch struct {
	repo    *Repository
	shallow []object.ID
	updates []refs.Update
	refused []error
	made    []bool
	atomic  bool
}

// refuse records err against one update, if it is a refusal.
func (b *batch) refuse(i int, err error) bool {
	if _, ok := errors.AsType[*refs.UpdateError](err); !ok {
		return false
	}
	b.refused[i] = err
	for other := 0; b.atomic && other < len(b.refused); other++ {
		b.refused[other] = cmp.Or(b.refused[other], ErrAtomic)
	}
	return true
}

func (b *batch) pending() (indexes []int) {
	for i, err := range b.refused {
		if err == nil {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

func (b *batch) apply(ctx context.Context, tx refs.Transaction) error {
	pending := b.pending()
	if b.atomic {
		return b.try(ctx, tx, pending)
	}
	// Deletions go first and apart, to make room for "d" where "d/e" was. They
	// need no objects, so they publish none.
	var deletions, others []int
	for _, i := range pending {
		if _, stores := b.updates[i].Ref(); stores || b.updates[i].Verify {
			others = append(others, i)
		} else {
			deletions = append(deletions, i)
		}
	}
	if err := b.try(ctx, refs.Transaction{Message: tx.Message}, deletions); err != nil {
		return err
	}
	return b.try(ctx, tx, others)
}

// try makes some updates. After a refusal it goes on with the rest in halves,
// which keeps the work near linear however many are refused.
func (b *batch) try(ctx context.Context, tx refs.Transaction, indexes []int) error {
	if len(indexes) == 0 {
		return nil
	}
	tx.Updates = make([]refs.Update, len(indexes))
	for n, i := range indexes {
		tx.Updates[n] = b.updates[i]
	}
	err := b.repo.applyChecked(ctx, tx, b.shallow)
	refusal, ok := errors.AsType[*refs.UpdateError](err)
	if !ok {
		for _, i := range indexes {
			b.made[i] = err == nil
		}
		return err
	}
	n := slices.IndexFunc(tx.Updates, func(u refs.Update) bool { return u.Name == refusal.Name })
	if b.refuse(indexes[max(n, 0)], err); b.atomic {
		return nil
	}
	rest := slices.Delete(indexes, max(n, 0), max(n, 0)+1)
	if err := b.try(ctx, tx, rest[:len(rest)/2]); err != nil {
		return err
	}
	return b.try(ctx, tx, rest[len(rest)/2:])
}
