package gc

import (
	"context"
	"maps"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// repack publishes the packs that replace the rolled ones and the loose objects.
func (g *run) repack(ctx context.Context) error {
	b, err := g.gather(promisor, g.rolledOf(promisor), func(id object.ID) bool { return !g.Evict[id] })
	if err == nil {
		_, err = g.write(ctx, b)
	}
	if err == nil {
		err = g.packLive(ctx)
	}
	if err != nil {
		return err
	}
	return g.packDead(ctx, func(id object.ID) bool { return !g.doomed[id] })
}

func (g *run) rolledOf(which ...class) (packs []*local.Pack) {
	for _, c := range which {
		for _, p := range g.packs[c] {
			if g.rolled[p] {
				packs = append(packs, p)
			}
		}
	}
	return packs
}

func (g *run) packLive(ctx context.Context) error {
	b, damaged, err := g.gatherLive(ctx)
	if err == nil && damaged && !g.full {
		g.rollAll() // That replaces the damaged copy.
		b, _, err = g.gatherLive(ctx)
	}
	if err != nil || b.len() == 0 {
		return err
	}
	var checksum object.ID
	if p := g.perfect(b); p != nil {
		delete(g.rolled, p)
		checksum = p.Checksum()
	} else {
		if err := g.hint(ctx, b); err != nil {
			return err
		} else if checksum, err = g.write(ctx, b); err != nil {
			return err
		}
		g.stats.Packed = b.len()
	}
	if !g.full {
		return nil
	}
	tips := Tips{Complete: b.len() == g.LiveCount() && len(g.Source.Shallow) == 0 && !g.Partial}
	if tips.Complete {
		tips.Refs = g.Refs
	}
	return g.Notes.Publish(ctx, []pack.Upload{upload(packName(checksum)+TipsExt, tips.encode(checksum))})
}

// perfect returns the pack that a batch would only copy, as after a clone. It
// must be the only copy of its objects, since nothing will check it.
func (g *run) perfect(b *batch) *local.Pack {
	sources := g.rolledOf(plain, cruft)
	if g.Full || len(sources) != 1 || classOf(sources[0]) != plain || b.len() != sources[0].Len() || b.stored[0].ranks.Count() != b.len() {
		return nil
	}
	for id := range g.Loose {
		if _, ok := sources[0].Index().Find(id); ok {
			return nil
		}
	}
	return sources[0]
}

// gatherLive chooses the live objects that no pack which stays has a good copy
// of, and reports whether it met a bad one.
func (g *run) gatherLive(ctx context.Context) (b *batch, damaged bool, err error) {
	sources := g.rolledOf(plain, cruft)
	staying := slices.Clone(g.packs[promisor])
	for _, p := range slices.Concat(g.packs[plain], g.packs[kept]) {
		if g.full && classOf(p) == kept && !p.Has(".promisor") && arriving(ctx, p) {
			sources = append(sources, p) // Or the main pack would depend on it.
		} else if !g.rolled[p] {
			staying = append(staying, p)
		}
	}
	checked := map[object.ID]bool{}
	wanted := func(id object.ID) bool {
		if g.Evict[id] || checked[id] || !g.IsLive(id) {
			return false
		}
		for _, p := range staying {
			if pos, ok := p.Index().Find(id); ok {
				err := intact(p.Read(ctx, pos))
				if checked[id] = err == nil; err == nil {
					return false
				} else if ctx.Err() == nil {
					g.Logger.WarnContext(ctx, "keeping another copy of a damaged object", "error", err)
					damaged = damaged || classOf(p) == plain
				}
			}
		}
		return true
	}
	if b, err = g.gather(plain, sources, wanted); err != nil {
		return nil, false, err
	}
	g.gatherLoose(b, wanted)
	// Git takes the empty tree for granted, but not in a pack with bitmaps.
	if empty, _ := g.Store.Format.Hash(object.TypeTree, nil); g.IsLive(empty) && g.Loose[empty] == nil {
		if _, _, packed := g.View.Find(empty); !packed {
			b.added = append(b.added, empty)
		}
	}
	return b, damaged, ctx.Err()
}

// hint gives a batch the paths of its objects. A bitmap hides those, so a new
// main pack, whose deltas are there to stay, is worth a walk without any.
func (g *run) hint(ctx context.Context, b *batch) (err error) {
	live := g.Live
	if g.full && live.Work.Bitmaps > 0 {
		src := g.Source
		src.NoBitmaps = true
		if live, err = reach.Reachable(ctx, src, g.Tips(), g.Partial); err != nil {
			return err
		}
	}
	b.hints = live
	return nil
}

// packDead writes a cruft pack of some of the dead objects that are losing
// their place.
func (g *run) packDead(ctx context.Context, which func(object.ID) bool) error {
	wanted := func(id object.ID) bool {
		t, dead := g.written[id]
		return dead && !t.Equal(forever) && !g.Evict[id] && which(id)
	}
	b, err := g.gather(cruft, g.rolledOf(cruft, plain), wanted)
	if err != nil {
		return err
	}
	g.gatherLoose(b, wanted)
	_, err = g.write(ctx, b)
	g.stats.Cruft += b.len()
	return err
}

// gather chooses one copy of each wanted object in some packs.
func (g *run) gather(c class, packs []*local.Pack, wanted func(object.ID) bool) (*batch, error) {
	b := &batch{class: c, view: g.View, taken: make([]bitmap.Set, len(g.View.Packs))}
	for _, p := range packs {
		order, err := p.Order()
		if err != nil {
			return nil, err
		}
		s := stored{pack: p, order: order}
		for pos := range p.Len() {
			if id := p.Index().ID(pos); wanted(id) && b.take(id) {
				s.ranks.Add(order.Rank(pos))
			}
		}
		b.stored = append(b.stored, s)
	}
	return b, nil
}

func (g *run) gatherLoose(b *batch, wanted func(object.ID) bool) {
	for _, id := range slices.SortedFunc(maps.Keys(g.Loose), object.ID.Compare) {
		if !g.cached[id] && wanted(id) && b.take(id) {
			b.added = append(b.added, id)
		}
	}
}
