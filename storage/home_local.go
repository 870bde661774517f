package storage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/packname"
)

// localHome is the [home] of a repository that lives in its git directory.
type localHome struct {
	repo   *Repository
	pinned *vfs.Pinned // Nil if the repository is only looked at by another.
}

// pinLocalHome ties r's file system to the directories that are at its paths now,
// so that nothing is ever changed in a directory that takes their place. That costs
// one descriptor, or two in a linked work tree.
func pinLocalHome(r *Repository) (home, error) {
	pinned, err := vfs.Pin(r.fs, r.layout.GitDir, r.layout.CommonDir)
	if err != nil {
		return nil, err
	}
	r.fs = pinned.Beneath(r.fs)
	return &localHome{repo: r, pinned: pinned}, nil
}

func (h *localHome) close() {
	if h.pinned != nil {
		h.pinned.Close()
	}
}

func (h *localHome) checkInPlace() error {
	if h.pinned == nil {
		return nil
	}
	return h.pinned.Check()
}

func (h *localHome) checkCanPruneODB() error { return nil }

func (h *localHome) configureObjects(*local.Options) {}

// configureODBs has the ODBs check their stores against what the directory remembers.
func (h *localHome) configureODBs(env *odb.Env) {
	r := h.repo
	env.Identity = &odb.Identity{
		BindingDir: r.path("gitkeel"),
		Self:       func(ctx context.Context) (storeid.User, error) { return storeid.Identify(ctx, r.fs, r.path()) },
		Owned:      func() bool { return r.layout.Owned(r.fs) },
		Lacking:    r.lacking,
	}
}

func (h *localHome) readFile(file hosted.File) (content []byte, isCurrent func() bool, err error) {
	path := h.repo.path(string(file))
	versions := fileVersions{}
	content, err = vfs.ReadFile(versionNotingFS{h.repo.fs, versions}, path)
	if err != nil && !vfs.Absent(err) {
		return nil, nil, err
	}
	return content, func() bool { return versions.areCurrent(h.repo.fs) }, nil
}

// editFile takes git's lock on the file.
func (h *localHome) editFile(ctx context.Context, file hosted.File, edit hosted.Edit) error {
	fsys, path := h.repo.fs, h.repo.path(string(file))
	if file == hosted.Config {
		var err error
		if fsys, path, err = keepingLinkAndMode(fsys, path); err != nil {
			return err
		}
	}
	lock, err := lockfile.Acquire(ctx, fsys, path, lockWait)
	if err != nil {
		return err
	}
	defer lock.Release()
	before, err := vfs.ReadFile(fsys, path)
	if err != nil && !vfs.Absent(err) {
		return err
	}
	after, err := edit(before)
	switch {
	case err != nil:
		return err
	case file == hosted.Config && bytes.Equal(after, before):
		return nil
	case file == hosted.Shallow && len(after) == 0:
		// To git, even an empty file makes the repository shallow.
		if err := fsys.Remove(path); err != nil && !vfs.Absent(err) {
			return err
		}
		return fsys.SyncDir(h.repo.path())
	}
	return lock.Commit(after)
}

// keepingLinkAndMode returns how to replace the config file. It may be a symbolic
// link, which must stay one, and it may hold secrets, so its mode must stay too.
func keepingLinkAndMode(fsys vfs.FS, path string) (vfs.FS, string, error) {
	target, err := vfs.Follow(fsys, path)
	if err != nil {
		return nil, "", err
	}
	info, err := fsys.Stat(target)
	if errors.Is(err, fs.ErrNotExist) {
		return fsys, target, nil
	}
	if err != nil {
		return nil, "", err
	}
	return vfs.Share(fsys, vfs.Sharing{Mode: info.Mode() & 0o666, Exact: true}), target, nil
}

// beginMaintenance also keeps out "git gc" and "git maintenance".
func (h *localHome) beginMaintenance(ctx context.Context, repo *liveness.Repo) (end func(), err error) {
	r := h.repo
	repo.Drain = r.locks().Drain
	repo.DrainHoldsWriters = true
	return r.locks().Maintain(ctx, r.path("gc.pid"), r.path("objects", "maintenance"))
}

// beginWrite shares the writers lock, which maintenance takes alone before it deletes.
func (h *localHome) beginWrite(ctx context.Context) (write, error) {
	leave, err := h.repo.locks().Enter(ctx)
	if err != nil {
		return nil, err
	}
	return &localWrite{repo: h.repo, leave: leave}, nil
}

// localWrite is a [write] to a git directory.
type localWrite struct {
	repo  *Repository
	leave func()

	arriving *arrivals // Added, and not yet in place.
	keeps    []string  // The .keep files that end must remove.
}

func (w *localWrite) inside(ctx context.Context) context.Context { return w.repo.locks().Inside(ctx) }

// openDraft has nothing to do: a loose object is durable and visible at once.
func (w *localWrite) openDraft(context.Context) (*Repository, error) { return w.repo, nil }

func (w *localWrite) storeObject(ctx context.Context, t object.Type, size int64, content io.Reader) (object.ID, error) {
	return w.repo.local.Loose.Write(ctx, t, size, content)
}

// addPacks has no slow part, as the packs are on the right disk already.
func (w *localWrite) addPacks(_ context.Context, arriving arrivals) error {
	w.arriving = &arriving
	return nil
}

func (w *localWrite) publish(ctx context.Context, tx *refs.Transaction) error {
	if tx == nil {
		return w.placeArrivals(ctx)
	}
	if w.arriving == nil {
		// The refs may name objects in a pack whose writer died before its last sync.
		if err := w.repo.local.Settle(); err != nil {
			return err
		}
		return w.updateRefs(ctx, *tx)
	}
	// The packs go in while the refs are locked and have been compared, so a refused
	// push leaves nothing behind.
	withPacks := *tx
	withPacks.Prepared = func(ctx context.Context) error {
		if err := w.placeArrivals(ctx); err != nil || tx.Prepared == nil {
			return err
		}
		return tx.Prepared(ctx)
	}
	return w.updateRefs(ctx, withPacks)
}

func (w *localWrite) updateRefs(ctx context.Context, tx refs.Transaction) error {
	return w.repo.refs.Apply(ctx, tx)
}

// placeArrivals publishes the added packs, and then extends the shallow list.
func (w *localWrite) placeArrivals(ctx context.Context) error {
	if w.arriving == nil {
		return nil
	}
	if len(w.arriving.packs) == 0 { // Publishing a pack would make the others durable too.
		if err := w.repo.local.Settle(); err != nil {
			return err
		}
	}
	for _, in := range w.arriving.packs {
		if err := w.placeKept(ctx, in); err != nil {
			return err
		}
	}
	shallow := w.arriving.shallow
	w.arriving = nil
	return w.repo.editShallow(ctx, shallow, nil)
}

// placeKept publishes a pack with a .keep file, which hides it from gc and from
// "git repack" until the refs have moved.
func (w *localWrite) placeKept(ctx context.Context, in *incoming) error {
	packs := w.repo.local.Home
	if err := packname.Choose(ctx, packs, w.repo.notes(ctx), in.Staged); err != nil {
		return fmt.Errorf("publish %s: %w", in.Name, err)
	}
	keep := in.Name + ".keep"
	if f, err := packs.Open(ctx, keep); err == nil {
		_ = f.Close() // Someone else keeps this very pack.
		return in.publish(ctx, packs)
	}
	w.keeps = append(w.keeps, keep)
	return in.publish(ctx, packs, textFile(keep, gc.KeepNote))
}

func (w *localWrite) end(ctx context.Context) {
	defer w.leave()
	if len(w.keeps) == 0 {
		return
	}
	if err := w.repo.local.Home.Retire(context.WithoutCancel(ctx), w.keeps); err != nil {
		w.repo.opts.Logger.WarnContext(ctx, "cannot remove a .keep file; gc will", "error", err)
	}
}
