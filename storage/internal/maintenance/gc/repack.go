package gc

import (
	"context"
	"maps"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/packname"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// repack publishes the packs that replace the rolled ones and the loose objects.
func (g *run) repack(ctx context.Context) error {
	b, err := g.gather(promisor, g.rolledOf(promisor), func(id object.ID) bool { return !g.Evict[id] })
	if err != nil {
		return err
	}
	if _, err := g.write(ctx, b); err != nil {
		return err
	}
	if err := g.packLive(ctx); err != nil {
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

// packLive writes a plain pack of the live objects that gatherLive chooses.
func (g *run) packLive(ctx context.Context) error {
	b, damaged, err := g.gatherLive(ctx)
	if err == nil && damaged && !g.full {
		g.rollAll() // That replaces the damaged copy.
		b, _, err = g.gatherLive(ctx)
	}
	if err != nil || b.len() == 0 {
		return err
	}
	if p := g.identicalPack(b); p != nil {
		delete(g.rolled, p)
		return g.writeTips(ctx, b, p.Name(), p.Checksum())
	}
	if err := g.addPathHints(ctx, b); err != nil {
		return err
	}
	written, err := g.write(ctx, b)
	if err != nil {
		return err
	}
	g.stats.Packed = b.len()
	return g.writeTips(ctx, b, written.Name, written.Checksum)
}

// writeTips marks the pack that holds a batch as the main pack, if the run is a
// full one.
func (g *run) writeTips(ctx context.Context, b *batch, name string, checksum object.ID) error {
	if !g.full {
		return nil
	}
	tips := Tips{Complete: b.len() == g.LiveCount() && len(g.Source.Shallow) == 0 && !g.Partial}
	if tips.Complete {
		tips.Refs = g.Refs
	}
	return g.Notes.Publish(ctx, []pack.Upload{upload(name+TipsExt, tips.encode(checksum))})
}

// identicalPack returns the pack that holds exactly a batch's objects, as after a clone,
// or else nil. Such a pack is kept without being read. So no other copy of its
// objects may exist, because the run would delete what may be the only good one.
func (g *run) identicalPack(b *batch) *local.Pack {
	sources := g.rolledOf(plain, cruft)
	if g.Full || len(sources) != 1 || classOf(sources[0]) != plain {
		return nil
	}
	if b.len() != sources[0].Len() || b.stored[0].ranks.Count() != b.len() {
		return nil
	}
	for id := range g.Loose {
		if _, ok := sources[0].Index().Find(id); ok {
			return nil
		}
	}
	return sources[0]
}

// gatherLive chooses the live objects that are loose or in a rolled pack. It
// leaves out those with a good copy in a pack that is sure to stay. It also
// reports whether it met a damaged copy in a plain pack that is not rolled.
func (g *run) gatherLive(ctx context.Context) (b *batch, damaged bool, err error) {
	sources := g.rolledOf(plain, cruft)
	staying := slices.Clone(g.packs[promisor])
	for _, p := range slices.Concat(g.packs[plain], g.packs[kept]) {
		switch {
		case g.full && classOf(p) == kept && !p.Has(".promisor") && arriving(ctx, p):
			sources = append(sources, p) // Or the main pack would depend on it.
		case !g.rolled[p]:
			staying = append(staying, p)
		}
	}
	safeElsewhere := map[object.ID]bool{}
	wanted := func(id object.ID) bool {
		if g.Evict[id] || safeElsewhere[id] || !g.IsLive(id) {
			return false
		}
		for _, p := range staying {
			pos, found := p.Index().Find(id)
			if !found {
				continue
			}
			err := intact(p.Read(ctx, pos))
			if err == nil && !g.gitMayDelete(p) {
				safeElsewhere[id] = true
				return false
			}
			if err != nil && ctx.Err() == nil {
				g.Logger.WarnContext(ctx, "keeping another copy of a damaged object", "error", err)
				damaged = damaged || classOf(p) == plain
			}
		}
		return true
	}
	if b, err = g.gather(plain, sources, wanted); err != nil {
		return nil, false, err
	}
	g.gatherLoose(b, wanted)
	// Git takes the empty tree for granted, but not in a pack with bitmaps.
	emptyTree, _ := g.Store.Format.Hash(object.TypeTree, nil)
	_, _, packed := g.View.Find(emptyTree)
	if !packed && g.Loose[emptyTree] == nil && g.IsLive(emptyTree) {
		b.added = append(b.added, emptyTree)
	}
	return b, damaged, ctx.Err()
}

// gitMayDelete reports whether a "git repack" that is running now could delete
// a pack without saving all of its live objects. Git may be counting on the very
// copies that this run removes, so the run must not count on that pack in turn.
func (g *run) gitMayDelete(p *local.Pack) bool {
	return classOf(p) == plain && packname.SharedWithGit(g.Store.Home)
}

// addPathHints gives a batch the paths of its objects, which guide the search for deltas.
// A walk that uses bitmaps learns no paths. The deltas of a main pack last long,
// so a full run walks again without bitmaps.
func (g *run) addPathHints(ctx context.Context, b *batch) (err error) {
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

// packDead writes a cruft pack of the dead objects that are loose or in a rolled
// pack, and that which accepts.
func (g *run) packDead(ctx context.Context, which func(object.ID) bool) error {
	wanted := func(id object.ID) bool {
		t, dead := g.unusedSince[id]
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
