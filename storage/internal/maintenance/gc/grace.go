package gc

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/local"
)

// A dead object's grace period counts from when it became unused. Nothing tells
// gc when that was: a file's time says only when the object was written, which
// may be years before its branch was deleted. So the grace starts with the first
// run that finds the object dead, and that run leaves a record of the time.
//
// For an object that moves to a cruft pack, the record is the pack's .mtimes
// file. For one that stays where it is, the record is in the note "unused". A
// record is void if the object has been written again since, because it may have
// been in use again too.

// forever is the time of a dead object in a pack where nothing expires.
var forever = time.Unix(1<<40, 0)

// evidence is what the files say about one dead object.
type evidence struct {
	since      time.Time // The latest time in any record.
	recordedAt time.Time // When the newest record was written. Zero if there is none.
	copiedAt   time.Time // When the newest copy outside a cruft pack was written.
}

func (e evidence) withRecord(since, recordedAt time.Time) evidence {
	e.since = later(e.since, since)
	e.recordedAt = later(e.recordedAt, recordedAt)
	return e
}

func (e evidence) withCopy(writtenAt time.Time) evidence {
	e.copiedAt = later(e.copiedAt, writtenAt)
	return e
}

// unusedSince returns when the object's grace period starts.
func (e evidence) unusedSince(now time.Time) time.Time {
	if e.recordedAt.IsZero() || e.copiedAt.After(e.recordedAt) {
		return later(now, e.copiedAt)
	}
	return later(earlier(e.since, now), e.copiedAt)
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// findDead lists the dead objects of each own pack, and works out since when
// each dead object has been unused.
func (g *run) findDead(ctx context.Context) error {
	found := map[object.ID]evidence{}
	for id, info := range g.Loose {
		if !g.IsLive(id) {
			found[id] = found[id].withCopy(info.ModTime())
		}
	}
	g.dead = map[*local.Pack][]object.ID{}
	g.timed = map[*local.Pack]bool{}
	for n, p := range g.View.Packs {
		if !p.Own {
			continue
		}
		if err := g.findDeadIn(ctx, n, found); err != nil {
			return err
		}
	}
	var err error
	if g.note, err = g.readUnused(ctx); err != nil {
		return err
	}
	g.unusedSince = make(map[object.ID]time.Time, len(found))
	for id, e := range found {
		if since, noted := g.note.since[id]; noted {
			if since.IsZero() {
				since = g.Now // A weak root still named it at the last run.
			}
			e = e.withRecord(since, g.note.written)
		}
		g.unusedSince[id] = e.unusedSince(g.Now)
	}
	for _, id := range g.Weak {
		if since, dead := g.unusedSince[id]; dead {
			g.unusedSince[id] = later(since, g.Now)
		}
	}
	return nil
}

// findDeadIn adds what the View's nth pack says about its dead objects.
func (g *run) findDeadIn(ctx context.Context, n int, found map[object.ID]evidence) error {
	p := g.View.Packs[n]
	times, err := g.cruftTimes(ctx, p)
	if err != nil {
		return err
	}
	g.timed[p] = times != nil
	recordedAt := p.Files[MtimesExt].ModTime
	copiedAt := p.Files[".pack"].ModTime
	if c := classOf(p); c == kept || c == promisor {
		copiedAt = forever
	}
	var ids []object.ID
	for pos, id := range g.Dead(n) {
		ids = append(ids, id)
		if times == nil {
			found[id] = found[id].withCopy(copiedAt)
			continue
		}
		// No time in the file can be later than the file, by the disk's clock.
		found[id] = found[id].withRecord(earlier(times.At(pos), recordedAt), recordedAt)
	}
	g.dead[p] = ids
	return nil
}

// cruftTimes returns a cruft pack's table, or nil if the pack has none that can
// be trusted.
func (g *run) cruftTimes(ctx context.Context, p *local.Pack) (Mtimes, error) {
	if classOf(p) != cruft {
		return nil, nil
	}
	if g.PublishesAtOnce && p.Files[".pack"].ModTime.After(p.Files[MtimesExt].ModTime) {
		return nil, nil // A writer has published the very same pack.
	}
	times, err := ReadMtimes(ctx, p)
	if !errors.Is(err, object.ErrCorrupt) {
		return times, err
	}
	g.Logger.WarnContext(ctx, "starting the grace period of a cruft pack's objects again", "error", err)
	g.rolled[p] = true
	return nil, nil
}

// noteUnused brings the note up to date. It lists the dead objects whose time a
// cruft pack may not tell the next run.
func (g *run) noteUnused(ctx context.Context) error {
	since := map[object.ID]time.Time{}
	add := func(id object.ID) {
		t, dead := g.unusedSince[id]
		if dead && !g.doomed[id] && !t.Equal(forever) {
			since[id] = t
		}
	}
	for p, ids := range g.dead {
		if g.timed[p] || g.rolled[p] && !g.holdsDeadAndDamaged(p) {
			continue
		}
		for _, id := range ids {
			add(id)
		}
	}
	for id := range g.Loose {
		if g.cached[id] || g.deadAndDamaged[id] {
			add(id)
		}
	}
	for id := range g.note.since {
		add(id)
	}
	// When a reflog entry or the like goes, the next run gives its object a full
	// grace period, and thereby all that the object reaches.
	for _, id := range g.Weak {
		if _, dead := g.unusedSince[id]; dead {
			since[id] = time.Time{}
		}
	}

	if !g.note.damaged && maps.EqualFunc(since, g.note.since, time.Time.Equal) {
		return nil
	}
	if len(since) == 0 {
		return g.Notes.Retire(ctx, []string{unusedFile})
	}
	return g.Notes.Publish(ctx, []pack.Upload{upload(unusedFile, encodeUnused(since, time.Now()))})
}

// InGrace returns those of some objects whose grace period has started. Whoever
// points a ref at one must write it again. Otherwise, if the ref is gone by the
// next run, gc will count from the time when the object was first unused.
func InGrace(ctx context.Context, v *local.View, notes pack.Store, ids []object.ID) (inGrace []object.ID, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	if inGrace, err = notedUnused(ctx, notes, ids); err != nil {
		return nil, err
	}
	for _, p := range v.Packs {
		if !p.Own || !p.Has(MtimesExt) {
			continue
		}
		for _, id := range ids {
			if _, found := p.Index().Find(id); found {
				inGrace = append(inGrace, id)
			}
		}
	}
	slices.SortFunc(inGrace, object.ID.Compare)
	return slices.Compact(inGrace), nil
}
