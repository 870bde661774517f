package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
)

// GCOptions adjust [Repository.GC].
type GCOptions struct {
	// Prune says since when an object must have been unreachable to be deleted:
	// "now", "never", an age such as "3.days.ago", or a date. The default is
	// gc.pruneExpire, or else two weeks. The time counts from the first gc that
	// finds the object unreachable, however long ago it was written.
	Prune string

	// Full merges all packs, not only as many as have grown out of proportion.
	Full bool

	// Progress, if set, is called now and then, never concurrently.
	Progress func(Progress)
}

// GCStats says what [Repository.GC] did.
type GCStats struct {
	Packed       int // Reachable objects written to a new pack.
	Cruft        int // Unreachable ones written to a cruft pack, to expire later.
	Pruned       int // Objects deleted.
	BytesWritten int64
	PacksRemoved int

	// NotPruned says why expired objects were kept this time, if they were: a
	// root could not be read, or a push was taking long.
	NotPruned error
}

// GC packs refs and loose objects, merges small packs, writes bitmaps and a
// commit-graph, and deletes abandoned files and expired unreachable objects.
// Its cost usually follows what is new. Reads and writes may go on meanwhile,
// and it may be interrupted at any point. It deletes nothing from an ODB.
func (r *Repository) GC(ctx context.Context, opts *GCOptions) (_ GCStats, err error) {
	defer failed("gc", &err)
	o := cmp.Or(opts, &GCOptions{})
	c, err := r.Config(ctx)
	if err != nil {
		return GCStats{}, err
	}
	run, err := r.gcOptions(c)
	if err != nil {
		return GCStats{}, err
	}
	expiry, _ := c.Get("gc.pruneExpire")
	run.Now = time.Now()
	if run.Cutoff, err = gc.ParseCutoff(cmp.Or(o.Prune, expiry, "2.weeks.ago"), run.Now); err != nil {
		return GCStats{}, err
	}
	if _, set := c.Get("gc.recentObjectsHook"); set {
		run.Unknown = errors.New("gc.recentObjectsHook names objects to keep, and only git runs it")
	}
	run.Full = o.Full
	repo, done, err := r.maintain(ctx, o.Progress)
	if err != nil {
		return GCStats{}, err
	}
	defer done()
	if err := r.packRefs(ctx, c); err != nil {
		return GCStats{}, fmt.Errorf("pack refs: %w", err)
	}
	stats, err := gc.Run(ctx, repo, run)
	if err == nil {
		_ = r.fs.Chtimes(r.lastGC(), time.Now()) // At worst the next run comes early.
	}
	return GCStats(stats), err
}

// lastGC returns the file whose time is when a gc last finished.
func (r *Repository) lastGC() string { return filepath.Join(r.locks().Dir, "maintenance") }

func (r *Repository) gcOptions(c *Config) (gc.Options, error) {
	precious, err1 := c.Bool("extensions.preciousObjects", false)
	graph, err2 := c.Bool("gc.writeCommitGraph", true)
	bitmaps, err3 := c.Bool("repack.writeBitmaps", true)
	return gc.Options{
		Precious: precious, NoGraph: !graph, NoBitmaps: !bitmaps,
		Unshallow: func(ctx context.Context, ids []object.ID) error { return r.editShallow(ctx, nil, ids) },
	}, errors.Join(err1, err2, err3)
}

func (r *Repository) packRefs(ctx context.Context, c *Config) error {
	on, err := c.Bool("gc.packRefs", true)
	if value, _ := c.Get("gc.packRefs"); value == "notbare" {
		on, err = r.layout.WorkTree != "", nil
	}
	store, ok := r.refs.(refs.Compactor)
	if !on || !ok || err != nil {
		return err
	}
	err = store.Compact(ctx, func(ctx context.Context, id object.ID) (object.ID, error) {
		info, err := r.offline().Peel(ctx, id)
		return info.ID, err
	})
	if errors.Is(err, refs.ErrLocked) {
		r.opts.Logger.WarnContext(ctx, "leaving the refs unpacked", "error", err)
		return nil
	}
	return err
}

// NeedsGC reports whether packs or loose objects have piled up, past
// gc.autoPackLimit (50) or gc.auto (6700). If gc.auto is 0 they never have. It
// is cheap enough to call after every push.
func (r *Repository) NeedsGC(ctx context.Context) (bool, error) {
	c, err := r.Config(ctx)
	if err != nil {
		return false, err
	}
	maxLoose, err1 := c.Int("gc.auto", 6700)
	maxPacks, err2 := c.Int("gc.autoPackLimit", 50)
	run, err3 := r.gcOptions(c)
	if err := errors.Join(err1, err2, err3); err != nil || maxLoose <= 0 || run.Precious {
		return false, err
	}
	v, err := r.local.Rescan(ctx)
	if err != nil {
		return false, err
	}
	defer v.Release()
	var since time.Time // What the last run left loose, the next would too.
	if info, err := r.fs.Stat(r.lastGC()); err == nil {
		since = info.ModTime()
	}
	return gc.Due(r.fs, v, r.local.Dir, maxPacks, maxLoose, since)
}
