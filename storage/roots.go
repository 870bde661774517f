package storage

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/refroots"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/format/gitindex"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
)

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
		store, err := rootListerOf(ctx, r.refs)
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

// rootListerOf returns the RootLister that a store is or wraps, or nil if there is none.
func rootListerOf(ctx context.Context, store refs.Reader) (refs.RootLister, error) {
	if lister, ok := store.(refs.RootLister); ok {
		return lister, nil
	}
	_, err := store.Get(ctx, refroots.Query)
	if answer, ok := errors.AsType[*refroots.Answer](err); ok {
		return answer, nil
	}
	if errors.Is(err, refs.ErrNotFound) {
		return nil, nil
	}
	return nil, err
}
