package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
)

// This file is what differs when several machines share the repository. See
// package hosted.

// mark returns a context under which refs move only if every object that r has
// now is still there.
func (r *Repository) mark(ctx context.Context) (context.Context, error) {
	m := r.host.Mark()
	return m.Attach(ctx), r.Rescan(ctx) // In this order, r shows nothing that was pruned before m.
}

// applyChecked is apply. If gc on another machine has come between, it makes
// sure that the new values are still whole, and tries again.
func (r *Repository) applyChecked(ctx context.Context, tx refs.Transaction, shallow []object.ID) error {
	if err := r.unmarkTargets(ctx, tx.Updates); err != nil {
		return err
	}
	for {
		err := r.apply(ctx, tx)
		if !errors.Is(err, hosted.ErrPruned) {
			return err
		} else if ctx, err = r.mark(ctx); err != nil {
			return err
		} else if err := r.stillWhole(ctx, tx.Updates, shallow); err != nil {
			return fmt.Errorf("%v: %w", hosted.ErrPruned, err)
		}
	}
}

func (r *Repository) stillWhole(ctx context.Context, updates []refs.Update, shallow []object.ID) error {
	var tips []object.ID
	for _, u := range updates {
		if !u.New.IsZero() && !u.Verify {
			tips = append(tips, u.New)
		}
	}
	v, err := r.local.View(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	q := Quarantine{repo: r, view: r}
	return q.walk(ctx, v, tips, tips, &CheckOptions{Shallow: shallow})
}

// uploads is a host whose Publish only uploads, so that the rest can be done
// quickly, with refs locked.
type uploads struct {
	hosted.Host
	pending []func(context.Context) error
}

func (u *uploads) Publish(ctx context.Context, files []pack.Upload) error {
	publish, err := u.Upload(ctx, files)
	if err == nil {
		u.pending = append(u.pending, publish)
	}
	return err
}

func (u *uploads) finish(ctx context.Context) error {
	for _, publish := range u.pending {
		if err := publish(ctx); err != nil {
			return err
		}
	}
	return nil
}

// draft collects the objects of one call, as a host takes only packs.
type draft struct {
	dir     string
	objects []object.Info
}

// drafting returns the Repository through which a call that ends with saveDraft
// writes its objects. Without a host that is r itself.
func (r *Repository) drafting(ctx context.Context) (_ *Repository, done func(), err error) {
	if err := r.writable(); err != nil || r.host == nil {
		return r, func() {}, err
	}
	dir, err := r.scratchDir()
	if err != nil {
		return nil, nil, err
	}
	d := &Repository{shared: r.shared, local: r.local.Overlay(), draft: &draft{dir: dir.Path}}
	d.local.Loose = vfs.On(fleeting{r.fs}, loose.Open(ctx, dir.Path, r.format))
	return d, func() {
		d.local.Close()
		_ = dir.Remove() // What stays is swept.
	}, nil
}

// writeHosted is Write for content of a known size.
func (r *Repository) writeHosted(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error) {
	if r.draft != nil {
		id, err := r.local.Loose.Write(ctx, t, size, content)
		r.draft.objects = append(r.draft.objects, object.Info{ID: id, Type: t, Size: size})
		return id, err
	}
	d, done, err := r.drafting(ctx)
	if err != nil {
		return object.ID{}, err
	}
	defer done()
	id, err := d.writeHosted(ctx, t, size, content)
	if err != nil {
		return object.ID{}, err
	}
	return id, d.publishDraft(ctx, r.host)
}

func (r *Repository) publishDraft(ctx context.Context, to pack.Store) error {
	b, seen := pack.NewBuilder(r.format, r.local.Loose.Read, vfs.On(r.fs, &pack.BuildOptions{})), map[object.ID]bool{}
	for _, info := range r.draft.objects {
		if !seen[info.ID] {
			seen[info.ID] = true
			b.Add(info, 0)
		}
	}
	staged, err := b.Stage(ctx, r.draft.dir)
	if err != nil {
		return err
	}
	return staged.Publish(ctx, to)
}

// saveDraft is UpdateRefs, and publishes a draft in the same transaction.
func (r *Repository) saveDraft(ctx context.Context, tx refs.Transaction) error {
	if r.draft != nil {
		u := &uploads{Host: r.host}
		if err := r.publishDraft(ctx, u); err != nil {
			return err
		}
		tx.Prepared = u.finish
	}
	return r.UpdateRefs(ctx, tx)
}

// fleeting is a file system for files that end with the call that makes them.
type fleeting struct{ vfs.FS }

type fleetingFile struct{ vfs.File }

func (f fleeting) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	file, err := f.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return fleetingFile{file}, nil
}

func (fleeting) SyncDir(string) error { return nil }
func (fleetingFile) Sync() error      { return nil }
