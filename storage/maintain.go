package storage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/format/gitindex"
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

// roots yields the refs, and what reflogs, grafts and work trees hold on to.
// A work tree holds its HEAD, its own refs, its index and any paused operation.
func (r *Repository) roots(ctx context.Context) iter.Seq2[liveness.Root, error] {
	return func(yield func(liveness.Root, error) bool) {
		more := true
		root := func(kind liveness.Kind, name string, id object.ID, err error) {
			if more && (err != nil || !id.IsZero()) {
				more = yield(liveness.Root{Name: name, ID: id, Kind: kind}, err)
			}
		}
		for ref, err := range r.refs.List(ctx, "") {
			root(liveness.Ref, ref.Name, ref.ID, err)
		}
		head, err := r.refs.Get(ctx, "HEAD")
		root(liveness.Ref, "HEAD", head.ID, err)
		store, err := refs.RootListerOf(ctx, r.refs)
		root(liveness.Weak, "the reflogs", object.ID{}, err)
		dirs, err := r.layout.All(r.fs)
		if store != nil {
			for id, err := range store.Roots(ctx) {
				root(liveness.Weak, "a reflog or a work tree's ref", id, err)
			}
		} else if len(dirs) > 1 {
			err = errors.New("the ref store does not know the HEADs of linked work trees")
		}
		root(liveness.Weak, r.path("worktrees"), object.ID{}, err)
		for _, dir := range dirs {
			kind := r.indexKind(dir)
			for id, err := range gitindex.IDs(ctx, r.fs, dir, r.format) {
				root(kind, filepath.Join(dir, "index"), id, err)
			}
			ids, err := r.pausedIn(ctx, dir)
			root(liveness.Stale, dir, object.ID{}, err)
			for _, id := range ids {
				root(liveness.Stale, "a paused operation in "+dir, id, nil)
			}
		}
		name := r.path("info", "grafts")
		grafts, err := vfs.ReadFile(r.fs, name)
		if !vfs.Absent(err) {
			root(liveness.Stale, name, object.ID{}, err)
		}
		for word := range strings.FieldsSeq(string(grafts)) {
			id, _ := r.format.ParseID(word) // Git skips what it cannot read, too.
			root(liveness.Stale, name, id, nil)
		}
		// If the directory was replaced meanwhile, these were another's roots.
		root(liveness.Weak, r.Dir(), object.ID{}, r.home.checkInPlace())
	}
}

// indexKind tells a split index, which also lists entries that it has replaced.
func (r *Repository) indexKind(gitDir string) liveness.Kind {
	entries, _ := r.fs.ReadDir(gitDir)
	if slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return strings.HasPrefix(e.Name(), "sharedindex.") }) {
		return liveness.Stale
	}
	return liveness.Weak
}

// failed names the job in its error, if there is one.
func failed(job string, err *error) {
	if *err != nil {
		*err = fmt.Errorf("%s: %w", job, *err)
	}
}
