package storage

import (
	"context"
	"fmt"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/repolock"
)

// ErrBusy means that maintenance did not start, because some is running
// already: in this process, in another, or as git's gc or maintenance.
var ErrBusy = repolock.ErrBusy

func (s *shared) locks() repolock.Locks { return repolock.Locks{FS: s.fs, Dir: s.path("gitkeel")} }

// notes returns where our files about packs go. In objects/pack, git would
// report them as garbage.
func (r *Repository) notes(ctx context.Context) pack.Store {
	if r.opts.Packs != nil {
		return r.opts.Packs
	}
	return vfs.On(r.fs, pack.OpenDir(ctx, r.locks().Dir))
}

// maintain takes the maintenance lock, and returns the repository as maintenance
// sees it. The caller is the only maintainer until it calls done.
func (r *Repository) maintain(ctx context.Context, progress func(Progress)) (_ *liveness.Repo, done func(), err error) {
	if err := r.writable(); err != nil {
		return nil, nil, err
	}
	repo, err := r.inspect(ctx, progress)
	if err != nil {
		return nil, nil, err
	}
	unlock, err := r.home.beginMaintenance(ctx, repo)
	if err != nil {
		repo.Store.Close()
		return nil, nil, err
	}
	return repo, func() {
		repo.Store.Close()
		_ = r.Rescan(ctx) // Only to let go of retired packs: a reader rescans by itself.
		unlock()
	}, nil
}

// inspect is maintain without the lock, for a caller that changes nothing. It opens
// the objects afresh, so that the disk gets checked and readers keep their cache.
// The caller closes the Store.
func (r *Repository) inspect(ctx context.Context, progress func(Progress)) (*liveness.Repo, error) {
	c, err := r.Config(ctx)
	if err != nil {
		return nil, err
	}
	chain, err := r.chain(ctx)
	if err != nil {
		return nil, err
	}
	opts := r.local.Options
	opts.Home, opts.Cache = r.opts.Packs, pack.NewCache(defaultCacheSize)
	opts.Spare = nil // A copy that reads well only with a spare must not pass for intact.
	var serial sync.Mutex
	return &liveness.Repo{
		FS: r.fs, Store: local.Open(ctx, r.fs, r.local.Dir, opts), Notes: r.notes(ctx),
		Chain: chain, Locks: r.locks(), Logger: r.opts.Logger,
		Partial: c.partial(),
		Roots:   r.roots, Shallow: r.Shallow,
		Progress: func(stage string, done, total int64) {
			if progress != nil {
				serial.Lock()
				defer serial.Unlock()
				progress(Progress{stage, done, total})
			}
		},
	}, nil
}

// failed names the job in its error, if there is one.
func failed(job string, err *error) {
	if *err != nil {
		*err = fmt.Errorf("%s: %w", job, *err)
	}
}
