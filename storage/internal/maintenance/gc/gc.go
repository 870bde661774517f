// Package gc repacks a repository and deletes what nobody needs.
//
// An object is live if a ref reaches it, and dead otherwise. Live objects go to
// plain packs. Dead ones go to cruft packs, which record a time for each. A dead
// object is doomed once its grace period has ended, unless a weak root (such as
// a reflog entry) or a more recent object reaches it.
//
// To roll a pack is to copy what must stay into a new pack and remove the old
// one. Each class of pack is kept in a geometric progression by bytes, so a run
// usually rolls only the small packs that recent pushes have left. If it rolls
// the largest plain pack, it rolls all plain packs. That is a full run, and its
// result is the main pack, which holds everything that its commits reach.
//
// A run takes these steps:
//
//  1. Remove what dead processes have left (sweep.go).
//  2. List the roots, loose objects and packs (package liveness).
//  3. Extend the commit-graph (graph.go), and find the live objects.
//  4. Decide what is doomed (grace.go) and which packs to roll (plan.go).
//  5. Write the new packs (repack.go, batch.go). Note when each dead object was
//     first found so (grace.go), take doomed commits out of the commit-graph, and
//     write the bitmaps (index.go).
//  6. Delete loose objects, rolled packs and doomed objects (remove.go).
//  7. Remove the files that belonged to packs which are gone (sweep.go).
//
// Everything new is durable before anything old goes. Writers carry on until
// step 6. That step holds them off and reads the roots again, and it spares
// any doomed object that has come back into use.
//
// "git repack" takes none of our locks, and deletes by name each pack that it saw when
// it began. Three rules keep it and a run from each deleting the other's copy. A new
// pack never takes a name that git may have seen (package packname). It has a .keep
// file until the old packs are gone. And if a pack that the run relies on has vanished,
// the run removes nothing (remove.go).
package gc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/scratch"
)

// Options adjust a run.
type Options struct {
	// Cutoff is since when an object must have been unused to be deleted. With
	// the zero time, none is.
	Cutoff time.Time

	// Now is when the grace period starts for objects that this run is the first
	// to find dead. A Cutoff equal to it deletes them. The default is the present.
	Now time.Time

	// Unknown is set if the repository has roots that the survey cannot see. It
	// gives the reason, and the run then prunes nothing.
	Unknown error

	// Evict holds blobs to drop although they are in use: an ODB has them.
	Evict map[object.ID]bool

	Full      bool // Rewrite every plain pack.
	Precious  bool // Leave all objects where they are.
	NoGraph   bool
	NoBitmaps bool

	// Unshallow takes pruned commits off the shallow boundary.
	Unshallow func(context.Context, []object.ID) error
}

// Stats is storage.GCStats.
type Stats struct {
	Packed, Cruft, Pruned int
	BytesWritten          int64
	PacksRemoved          int
	NotPruned             error
}

// run is the state of one call of Run.
type run struct {
	*liveness.Survey
	Options
	stats Stats
	temp  string // Where new packs are staged.

	packs  [classes][]*local.Pack // Largest first.
	rolled map[*local.Pack]bool   // To be rewritten.
	full   bool                   // Every plain pack is rolled.

	dead        map[*local.Pack][]object.ID // For each own pack, what no ref reaches.
	timed       map[*local.Pack]bool        // Cruft packs whose times are trusted.
	note        unusedNote                  // As the last run left it.
	unusedSince map[object.ID]time.Time     // For each dead object.

	doomed         map[object.ID]bool // To be deleted.
	cached         map[object.ID]bool // Loose blobs that may be copies of external ones.
	deadAndDamaged map[object.ID]bool // Dead and damaged: their files stay until they expire.

	published map[string]class // The new packs, by name.
	keeps     []string         // Their .keep files.
}

// Run collects garbage. The caller holds the repository's maintenance lock.
func Run(ctx context.Context, repo *liveness.Repo, opts Options) (_ Stats, err error) {
	defer vfs.Guard().Recover(&err, "pack index")
	if opts.Now.IsZero() {
		opts.Now = time.Now()
	}
	if err := sweep(ctx, repo); err != nil {
		return Stats{}, fmt.Errorf("remove litter: %w", err)
	}
	s, err := liveness.TakeSurvey(ctx, repo)
	if err != nil {
		return Stats{}, err
	}
	defer s.Close()
	if err := repo.Store.Settle(); err != nil {
		return Stats{}, err
	}
	temp, err := scratch.New(repo.FS, repo.Store.Dir)
	if err != nil {
		return Stats{}, err
	}
	defer temp.Remove() //nolint:errcheck // The next run sweeps what stays.
	g := &run{
		Survey: s, Options: opts, temp: temp.Path,
		rolled: map[*local.Pack]bool{}, deadAndDamaged: map[object.ID]bool{}, published: map[string]class{},
	}
	err = errors.Join(g.collect(ctx), g.releaseKeeps(ctx))
	if g.stats.NotPruned != nil && err == nil {
		g.Logger.WarnContext(ctx, "pruning nothing", "error", g.stats.NotPruned)
	}
	return g.stats, err
}

func (g *run) collect(ctx context.Context) error {
	// The graph comes first because it speeds up every walk that follows.
	if err := g.extendGraph(ctx); err != nil {
		return err
	}
	if g.Precious {
		return nil
	}
	for _, step := range []func(context.Context) error{
		g.Walk, g.plan, g.repack, g.noteUnused, g.trimGraph, g.index, g.removeLoose, g.prune, g.tidy,
	} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}
