package gc

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/packname"
)

// removeLoose deletes the loose objects that are now in a pack or an ODB.
func (g *run) removeLoose(ctx context.Context) error {
	for id := range g.Loose {
		if g.Evict[id] || g.belongsInPack(id) && !g.deadAndDamaged[id] {
			if err := g.unlink(ctx, id); err != nil {
				return err
			}
		}
	}
	return nil
}

// unlink deletes a loose object. It spares a dead one that has been written again
// since the survey, because only that file's time shows that the object is recent.
func (g *run) unlink(ctx context.Context, id object.ID) error {
	if _, dead := g.unusedSince[id]; dead {
		info, err := g.FS.Stat(g.Store.Loose.Path(id))
		if vfs.Absent(err) || err == nil && !vfs.Unchanged(g.Loose[id], info) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return g.Store.Loose.Delete(ctx, id)
}

// prune removes the rolled packs and the doomed objects. It first waits for all
// writers to finish, and spares the doomed objects that they have put to use.
func (g *run) prune(ctx context.Context) error {
	for {
		// A host does not hold writers off. After a few tries, its Drain fails.
		if err := g.tryPrune(ctx); !errors.Is(err, hosted.ErrOvertaken) {
			return err
		}
		g.stats.PacksRemoved, g.stats.Pruned = 0, 0
	}
}

func (g *run) tryPrune(ctx context.Context) error {
	if len(g.doomed) == 0 {
		return g.retire(ctx)
	}
	reopen, err := g.holdWritersOff(ctx)
	if err == nil {
		defer reopen()
	}
	g.stats.NotPruned = err

	// What is spared needs a new place before the rolled packs go.
	spared := func(id object.ID) bool { return g.stats.NotPruned != nil || g.InUse(id) }
	if err := g.packDead(ctx, func(id object.ID) bool { return g.doomed[id] && spared(id) }); err != nil {
		return err
	}
	for id := range g.doomed {
		if g.Loose[id] != nil && !g.deadAndDamaged[id] && (!g.cached[id] || !spared(id)) {
			if err := g.unlink(ctx, id); err != nil {
				return err
			}
		}
	}
	maps.DeleteFunc(g.doomed, func(id object.ID, _ bool) bool { return spared(id) })
	g.stats.Pruned = len(g.doomed)
	if err := g.retire(ctx); err != nil {
		return err
	}
	if !g.DrainHoldsWriters {
		return nil // A push may be bringing a shallow commit back already.
	}
	return g.Unshallow(ctx, slices.DeleteFunc(slices.Clone(g.Source.Shallow), func(id object.ID) bool { return !g.doomed[id] }))
}

// holdWritersOff keeps writers out until reopen is called, and marks as in use
// what they have written or named since the survey.
func (g *run) holdWritersOff(ctx context.Context) (reopen func(), err error) {
	if reopen, err = g.Drain(ctx); err != nil {
		return nil, err
	}
	ours := map[string]bool{}
	for name := range g.published {
		ours[name] = true
	}
	if err := g.KeepNew(ctx, ours); err != nil {
		reopen()
		return nil, err
	}
	return reopen, nil
}

// retire removes the rolled packs that nobody has touched since the survey.
func (g *run) retire(ctx context.Context) error {
	now, err := g.Store.Rescan(ctx)
	if err != nil {
		return err
	}
	defer now.Release()
	if g.overtaken(now) {
		g.Logger.WarnContext(ctx, "removing no pack, because another program is repacking too")
		g.stats.Pruned, g.doomed = 0, nil
		return nil
	}
	rolled := map[string]*local.Pack{}
	for p := range g.rolled {
		rolled[p.Name()] = p
	}
	var packs, names []string
	for _, p := range now.Packs {
		before := rolled[p.Name()]
		c, again := g.published[p.Name()] // The same objects gave the same bytes.
		switch {
		case !p.Own:
		case again && c != cruft && p.Has(MtimesExt):
			names = append(names, p.Name()+MtimesExt)
		case !again && !liveness.Touched(before, p) && !g.holdsDeadAndDamaged(p):
			// The pack goes first: what a crash leaves without it is plainly litter.
			names = append(names, p.Name()+".pack")
			for _, ext := range slices.Sorted(maps.Keys(p.Files)) {
				if ext != ".pack" && derived(ext) {
					names = append(names, p.Name()+ext)
				}
			}
			packs = append(packs, p.Name())
			g.stats.PacksRemoved++
		}
	}
	if len(names) == 0 {
		return nil
	}
	// On a full disk, freeing space matters more than the list of removed names.
	err = packname.NoteRemoval(ctx, g.Store.Home, g.Notes, packs)
	if err != nil && !diskspace.IsFull(err) {
		return err
	}
	return g.Store.Home.Retire(ctx, names)
}

// overtaken reports whether a pack that was to stay is gone, which means that
// "git repack" has run. Git may have left an object out of its new pack because
// one of the rolled packs has it, so those must not be removed.
func (g *run) overtaken(now *local.View) bool {
	present := map[string]bool{}
	for _, p := range now.Packs {
		present[p.Name()] = present[p.Name()] || p.Own
	}
	return slices.ContainsFunc(g.View.Packs, func(p *local.Pack) bool { return p.Own && !g.rolled[p] && !present[p.Name()] })
}

func (g *run) holdsDeadAndDamaged(p *local.Pack) bool {
	for id := range g.deadAndDamaged {
		if _, ok := p.Index().Find(id); ok {
			return true
		}
	}
	return false
}
