package gc

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
)

// factor sets the geometric progression. A pack is left alone if it is at least
// this many times as large as all smaller packs together.
const factor = 2

// class says how a pack is treated.
type class uint8

const (
	plain    class = iota
	cruft          // It has .mtimes.
	promisor       // Merged only with its like, and nothing in it expires.
	kept           // It has .keep, and is never touched.
	classes
)

func classOf(p *local.Pack) class {
	switch {
	case p.Has(".keep"):
		return kept
	case p.Has(".promisor"):
		return promisor
	case p.Has(MtimesExt):
		return cruft
	}
	return plain
}

// plan decides which objects are doomed and which packs are rolled.
func (g *run) plan(ctx context.Context) error {
	if err := g.findDead(ctx); err != nil {
		return err
	}
	if err := g.findDoomed(ctx); err != nil {
		return err
	}
	g.findCached(ctx)
	for p, ids := range g.dead {
		c := classOf(p)
		g.packs[c] = append(g.packs[c], p)
		holdsRevived := c == cruft && len(ids) < p.Len()
		holdsDoomed := slices.ContainsFunc(ids, func(id object.ID) bool { return g.doomed[id] })
		if holdsRevived || holdsDoomed || c != kept && g.evicts(p) {
			g.rolled[p] = true
		}
	}
	for _, packs := range g.packs {
		slices.SortFunc(packs, func(a, b *local.Pack) int {
			return cmp.Or(cmp.Compare(b.Size(), a.Size()), cmp.Compare(a.Name(), b.Name()))
		})
	}
	var liveLoose, deadLoose int64
	for id, info := range g.Loose {
		switch {
		case !g.belongsInPack(id):
		case g.IsLive(id):
			liveLoose += info.Size()
		default:
			deadLoose += info.Size()
		}
	}
	g.rollSmallest(g.packs[plain], liveLoose)
	g.rollSmallest(g.packs[cruft], deadLoose)
	g.rollSmallest(g.packs[promisor], 0)

	if g.Full || !g.mainPackStays(ctx) {
		g.rollAll()
	}
	return nil
}

// mainPackStays reports whether the largest plain pack is not rolled, and has
// the note that says that it is self-contained.
func (g *run) mainPackStays(ctx context.Context) bool {
	packs := g.packs[plain]
	if len(packs) == 0 || g.rolled[packs[0]] {
		return false
	}
	_, err := ReadTips(ctx, g.Notes, packs[0].Pack)
	return err == nil
}

// rollAll makes the run a full one.
func (g *run) rollAll() {
	g.full = true
	for _, p := range g.packs[plain] {
		g.rolled[p] = true
	}
}

// rollSmallest rolls the smallest packs of one class, and as few as it can, so
// that the rest form a geometric progression above the new pack. The argument
// below is the size of the loose objects that the new pack will take.
func (g *run) rollSmallest(packs []*local.Pack, below int64) {
	for _, p := range packs {
		if g.rolled[p] {
			below += p.Size()
		}
	}
	first := len(packs)
	for i, p := range slices.Backward(packs) {
		if !g.rolled[p] {
			if p.Size() < factor*below {
				first = i
			}
			below += p.Size()
		}
	}
	for _, p := range packs[first:] {
		g.rolled[p] = true
	}
}

// evicts reports whether a pack holds a blob that is to be evicted.
func (g *run) evicts(p *local.Pack) bool {
	for pos := 0; len(g.Evict) > 0 && pos < p.Len(); pos++ {
		if g.Evict[p.Index().ID(pos)] {
			return true
		}
	}
	return false
}

// belongsInPack reports whether a loose object belongs in a pack.
func (g *run) belongsInPack(id object.ID) bool { return !g.cached[id] && !g.Evict[id] && !g.doomed[id] }

// findDoomed finds the expired objects that no root and no recent object reaches.
func (g *run) findDoomed(ctx context.Context) error {
	g.doomed = map[object.ID]bool{}
	if g.Cutoff.IsZero() {
		return nil
	}
	g.stats.NotPruned = cmp.Or(g.Unreadable, g.Unknown)
	if g.stats.NotPruned != nil {
		return nil //nolint:nilerr // It is in the stats.
	}
	recent := slices.Clone(g.Weak)
	for id, t := range g.unusedSince {
		if t.After(g.Cutoff) || t.Equal(forever) {
			recent = append(recent, id)
		} else {
			g.doomed[id] = true
		}
	}
	if len(g.doomed) > 0 {
		g.stats.NotPruned = g.Keep(ctx, recent)
	}
	maps.DeleteFunc(g.doomed, func(id object.ID, _ bool) bool { return g.stats.NotPruned != nil || g.InUse(id) })
	return ctx.Err()
}

// findCached finds the loose blobs that are copies of an ODB's, and so must not
// be packed. If an ODB caches blobs as loose objects and cannot say what it
// holds, every loose blob that is in no pack is taken for such a copy.
func (g *run) findCached(ctx context.Context) {
	g.cached = map[object.ID]bool{}
	if len(g.Chain.ODBs) == 0 {
		return
	}
	var blobs []object.ID
	for id := range g.Loose {
		if _, _, packed := g.View.Find(id); !packed {
			if info, err := g.Store.Loose.Stat(ctx, id); err != nil || info.Type == object.TypeBlob {
				blobs = append(blobs, id)
			}
		}
	}
	for i := 0; i < len(g.Chain.ODBs) && len(blobs) > 0; i++ {
		o := g.Chain.ODBs[i]
		held, err := o.Stat(ctx, blobs)
		unsure := err != nil && o.CacheSize == odb.KeepLocal
		if unsure && !errors.Is(err, errors.ErrUnsupported) {
			g.Logger.WarnContext(ctx, "leaving blobs loose, as they may be cached copies", "error", err)
		}
		for _, id := range blobs {
			if _, ok := held[id]; ok || unsure {
				g.cached[id] = true
			}
		}
	}
}
