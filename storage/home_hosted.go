package storage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/scratch"
)

// hostedHome is the [home] of a repository that a cluster keeps. Its directory
// holds only scratch files. Package hosted explains how changes stay consistent.
type hostedHome struct {
	repo *Repository
	host hosted.Host
}

// openHosted opens the repository that a host keeps, with its scratch files in dir.
func openHosted(ctx context.Context, host hosted.Host, dir string, opts *Options) (*Repository, error) {
	withStores := *opts
	withStores.Refs = host.Refs()
	withStores.Packs = host.Packs()
	withStores.hostSlot = hosted.Slot{} // Other repositories are opened with these options too.
	return open(ctx, layout.Layout{GitDir: dir, CommonDir: dir}, &withStores, func(r *Repository) (home, error) {
		return &hostedHome{repo: r, host: host}, nil
	})
}

func (h *hostedHome) close() {}

// checkInPlace and checkStores have nothing to check: a host knows its repository
// by an id, and supplies the stores itself.
func (h *hostedHome) checkInPlace() error                               { return nil }
func (h *hostedHome) checkStores(context.Context, *config.Config) error { return nil }

func (h *hostedHome) checkStoreChange(key, was, is string) error {
	return extensionChangeError(key, was, is)
}

func (h *hostedHome) checkCanPruneODB() error {
	return fmt.Errorf("writers on a cluster's other nodes cannot be held off: %w", errors.ErrUnsupported)
}

// configureObjects keeps the commit-graph with the packs, where all nodes see it.
func (h *hostedHome) configureObjects(opts *local.Options) { opts.GraphWithPacks = true }

// configureODBs keeps the ODBs from relying on the directory. It sets no Identity,
// because the node checks the stores for all its repositories.
func (h *hostedHome) configureODBs(env *odb.Env) {
	env.NoLooseCache = true // Nothing would bound the loose objects.
	open := env.Open
	env.Open = func(ctx context.Context, p *odb.Policy) (external.Backend, error) {
		if env.Anchor(p.URL) != p.URL {
			return nil, fmt.Errorf("%q is relative, and a cluster's repository has no lasting directory", p.URL)
		}
		return open(ctx, p)
	}
}

func (h *hostedHome) readFile(file hosted.File) (content []byte, isCurrent func() bool, err error) {
	content = h.host.ReadFile(file)
	return content, func() bool { return bytes.Equal(content, h.host.ReadFile(file)) }, nil
}

func (h *hostedHome) editFile(ctx context.Context, file hosted.File, edit hosted.Edit) error {
	return h.host.EditFile(ctx, file, edit)
}

// beginMaintenance takes the host's lease, under which alone packs can be retired.
func (h *hostedHome) beginMaintenance(ctx context.Context, repo *liveness.Repo) (end func(), err error) {
	maintainer, err := h.host.Maintain(ctx)
	if err != nil {
		return nil, err
	}
	opts := repo.Store.Options
	opts.Home = maintainer
	repo.Store = local.Open(ctx, repo.FS, repo.Store.Dir, opts)
	repo.Notes = maintainer
	repo.Drain = maintainer.Drain
	repo.PublishesAtOnce = true
	return maintainer.Close, nil
}

func (h *hostedHome) beginWrite(ctx context.Context) (write, error) {
	since, err := h.mark(ctx, h.repo)
	if err != nil {
		return nil, err
	}
	return &hostedWrite{hostedHome: h, since: since, view: h.repo}, nil
}

// mark returns a Mark, and then rescans. In this order, view shows no object that
// was deleted before the Mark.
func (h *hostedHome) mark(ctx context.Context, view *Repository) (hosted.Mark, error) {
	mark := h.host.Mark()
	return mark, view.Rescan(ctx)
}

// hostedWrite is a [write] to a cluster. A host takes only packs, so the objects
// that are stored one by one collect in a draft, which publish turns into one pack.
type hostedWrite struct {
	*hostedHome
	since hosted.Mark
	view  *Repository // Shows the draft or the added packs, until they are published.

	draft    *Repository
	draftDir *scratch.Dir
	drafted  []object.Info

	uploads []hosted.Uploaded // Of the added packs.
	shallow []object.ID
}

// inside has nothing to add, as writers wait for no lock.
func (w *hostedWrite) inside(ctx context.Context) context.Context { return ctx }

func (w *hostedWrite) openDraft(ctx context.Context) (_ *Repository, err error) {
	r := w.repo
	if w.draftDir, err = r.scratchDir(); err != nil {
		return nil, err
	}
	w.draft = r.view(draftView, r.local.Overlay())
	w.draft.local.Loose = vfs.On(noSyncFS{r.fs}, loose.Open(ctx, w.draftDir.Path, r.format))
	w.view = w.draft
	return w.draft, nil
}

func (w *hostedWrite) storeObject(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error) {
	id, err := w.draft.local.Loose.Write(ctx, t, size, content)
	if err != nil {
		return object.ID{}, err
	}
	w.drafted = append(w.drafted, object.Info{ID: id, Type: t, Size: size})
	return id, nil
}

// addPacks uploads the packs. They need no .keep file, because they appear in the
// same transaction as their refs.
func (w *hostedWrite) addPacks(ctx context.Context, arriving arrivals) error {
	w.view, w.shallow = arriving.view, arriving.shallow
	for _, in := range arriving.packs {
		target := &uploader{Store: w.host.Packs(), host: w.host}
		if err := in.publish(ctx, target); err != nil {
			return err
		}
		w.uploads = append(w.uploads, target.uploaded...)
	}
	return nil
}

func (w *hostedWrite) publish(ctx context.Context, tx *refs.Transaction) error {
	draftPack, err := w.uploadDraft(ctx)
	if err != nil {
		return err
	}
	change := hosted.Change{Uploads: slices.Concat(w.uploads, draftPack), Refs: tx}
	if len(w.shallow) > 0 {
		change.Shallow = w.repo.shallowEdit(w.shallow, nil)
	}
	if err := w.commit(ctx, change); err != nil {
		return err
	}
	// From now on gc can delete the new objects, which the old view would still show.
	w.view = w.repo
	w.drafted, w.uploads, w.shallow = nil, nil, nil
	return nil
}

func (w *hostedWrite) updateRefs(ctx context.Context, tx refs.Transaction) error {
	return w.commit(ctx, hosted.Change{Refs: &tx})
}

// uploadDraft packs the stored objects, if there are any, and uploads that pack.
func (w *hostedWrite) uploadDraft(ctx context.Context) ([]hosted.Uploaded, error) {
	if len(w.drafted) == 0 {
		return nil, nil
	}
	builder := pack.NewBuilder(w.repo.format, w.draft.local.Loose.Read, vfs.On(w.repo.fs, &pack.BuildOptions{}))
	added := idSet()
	for _, info := range w.drafted {
		if !added[info.ID] {
			added[info.ID] = true
			builder.Add(info, 0)
		}
	}
	staged, err := builder.Stage(ctx, w.draftDir.Path)
	if err != nil {
		return nil, err
	}
	target := &uploader{Store: w.host.Packs(), host: w.host}
	if err := staged.Publish(ctx, target); err != nil {
		return nil, err
	}
	return target.uploaded, nil
}

// commit makes a change. If gc on another machine has deleted objects since the
// write began, it makes sure that the refs' new values are still whole, and tries
// again. That vouches for this change only, so w.since stays as it is.
func (w *hostedWrite) commit(ctx context.Context, change hosted.Change) error {
	change.Since = w.since
	for {
		err := w.host.Commit(ctx, change)
		if !errors.Is(err, hosted.ErrPruned) {
			return err
		}
		if change.Since, err = w.mark(ctx, w.view); err != nil {
			return err
		}
		if err := w.view.checkWhole(ctx, newValues(change.Refs.Updates), w.shallow); err != nil {
			return fmt.Errorf("%v: %w", hosted.ErrPruned, err)
		}
	}
}

func (w *hostedWrite) end(context.Context) {
	if w.draft != nil {
		w.draft.local.Close()
		_ = w.draftDir.Remove() // What stays is swept.
	}
}

// uploader is the host's pack store, except that Publish only uploads. The files
// become visible when a change that lists them is committed.
type uploader struct {
	pack.Store
	host     hosted.Host
	uploaded []hosted.Uploaded
}

func (u *uploader) Publish(ctx context.Context, files []pack.Upload) error {
	uploaded, err := u.host.Upload(ctx, files)
	if err != nil {
		return err
	}
	u.uploaded = append(u.uploaded, uploaded)
	return nil
}

// noSyncFS skips all syncs. It is for a draft's files, which end with their write.
type noSyncFS struct{ vfs.FS }

type noSyncFile struct{ vfs.File }

func (f noSyncFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	file, err := f.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return noSyncFile{file}, nil
}

func (noSyncFS) SyncDir(string) error { return nil }
func (noSyncFile) Sync() error        { return nil }
