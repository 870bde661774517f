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

// factor is how many times as large as all smaller ones together a pack must be
// to be left alone.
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
		if c == cruft && len(ids) < p.Len() || c != kept && g.evicts(p) ||
			slices.ContainsFunc(ids, func(id object.ID) bool { return g.doomed[id] }) {
			g.rolled[p] = true
		}
	}
	for _, packs := range g.packs {
		slices.SortFunc(packs, func(a, b *local.Pack) int {
			return cmp.Or(cmp.Compare(b.Size(), a.Size()), cmp.Compare(a.Name(), b.Name()))
		})
	}
	var live, other int64
	for id, info := range g.Loose {
		if g.IsLive(id) && g.movable(id) {
			live += info.Size()
		} else if g.movable(id) {
			other += info.Size()
		}
	}
	g.progression(g.packs[plain], live)
	g.progression(g.packs[cruft], other)
	g.progression(g.packs[promisor], 0)

	if packs := g.packs[plain]; g.Full || len(packs) == 0 || g.rolled[packs[0]] {
		g.rollAll()
	} else if _, err := ReadTips(ctx, g.Notes, packs[0].Pack); err != nil {
		g.rollAll() // Nothing says that it is self-contained.
	}
	return nil
}

func (g *run) rollAll() {
	g.full = true
	for _, p := range g.packs[plain] {
		g.rolled[p] = true
	}
}

// progression rolls the fewest of the smallest packs that leave the others in a
// geometric progression, given the bytes that are coming anyway.
func (g *run) progression(packs []*local.Pack, below int64) {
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

func (g *run) evicts(p *local.Pack) bool {
	for pos := 0; len(g.Evict) > 0 && pos < p.Len(); pos++ {
		if g.Evict[p.Index().ID(pos)] {
			return true
		}
	}
	return false
}

// movable reports whether a loose object belongs in a pack.
func (g *run) movable(id object.ID) bool { return !g.cached[id] && !g.Evict[id] && !g.doomed[id] }

// findDoomed finds the expired objects that no root and no recent object reaches.
func (g *run) findDoomed(ctx context.Context) error {
	g.doomed = map[object.ID]bool{}
	if g.Cutoff.IsZero() {
		return nil
	} else if g.stats.NotPruned = cmp.Or(g.Unreadable, g.Unknown); g.stats.NotPruned != nil {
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

// findCached asks the ODBs about the loose blobs. If one that caches among them
// cannot say what it holds, any may be its.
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
