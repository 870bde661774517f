package storage

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/paused"
)

// CheckedOut returns the full names of the branches that some work tree has
// checked out, or is rebasing or bisecting.
func (r *Repository) CheckedOut(ctx context.Context) ([]string, error) {
	dirs, err := r.layout.All(r.fs)
	if err != nil {
		return nil, err
	}
	var branches []string
	for _, dir := range dirs {
		more, err := r.checkedOutIn(ctx, dir)
		if err != nil {
			return nil, err
		}
		branches = append(branches, more...)
	}
	return branches, nil
}

func (r *Repository) checkedOutIn(ctx context.Context, gitDir string) ([]string, error) {
	tree, done, err := r.refsOf(ctx, gitDir)
	if errors.Is(err, ErrNotRepository) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer done()
	if tree.layout.WorkTree == "" {
		return nil, nil
	}
	head, err := tree.Ref(ctx, "HEAD")
	if isBrokenRef(err) && head.Name != "HEAD" && head.Name != "" {
		return []string{head.Name}, nil // A broken branch is checked out all the same.
	}
	if head.Target != "" || err != nil {
		return []string{head.Target}, err
	}
	return tree.awaited(gitDir)
}

// refsOf returns the repository as the work tree with some git directory sees
// it. Only its layout and its refs can be used.
func (r *Repository) refsOf(ctx context.Context, gitDir string) (_ *Repository, done func(), err error) {
	if gitDir == r.layout.GitDir {
		return r, func() {}, nil
	}
	l, err := layout.At(r.fs, gitDir)
	if err != nil {
		return nil, nil, err
	}
	tree := &Repository{shared: &shared{opts: r.opts, fs: r.fs, layout: l}}
	if err := tree.openFormat(ctx); err != nil {
		return nil, nil, err
	}
	return tree, func() {
		if c, ok := tree.refs.(io.Closer); ok && r.opts.Refs == nil {
			_ = c.Close() // Nothing was written.
		}
	}, nil
}

// pausedIn returns the objects that a rebase, a merge or the like needs, if one
// is paused in the work tree with some git directory.
func (r *Repository) pausedIn(ctx context.Context, gitDir string) ([]object.ID, error) {
	state := paused.WorkTree{
		FS: r.fs, GitDir: gitDir, Format: r.format,
		Expand: func(prefix string) ([]object.ID, error) { return r.local.IDs(ctx, prefix) },
	}
	_, err := r.fs.Stat(filepath.Join(gitDir, "reftable"))
	if vfs.Absent(err) {
		return state.IDs()
	}
	if err != nil {
		return nil, err
	}
	tree, done, err := r.refsOf(ctx, gitDir)
	if errors.Is(err, ErrNotRepository) {
		return state.IDs()
	}
	if err != nil {
		return nil, err
	}
	defer done()
	state.Ref = func(name string) (object.ID, error) {
		ref, err := tree.refs.Get(ctx, name)
		if errors.Is(err, refs.ErrNotFound) {
			return object.ID{}, nil
		}
		return ref.ID, err
	}
	return state.IDs()
}

// awaited returns the branches that a work tree with a detached HEAD will move
// or return to.
func (s *shared) awaited(gitDir string) (branches []string, err error) {
	for _, state := range []struct{ file, prefix string }{
		{"rebase-merge/head-name", ""}, {"rebase-merge/update-refs", ""}, {"rebase-apply/head-name", ""}, {"BISECT_START", "refs/heads/"},
	} {
		data, err := vfs.ReadFile(s.fs, filepath.Join(gitDir, state.file))
		if err != nil && !vfs.Absent(err) {
			return nil, err
		}
		for line := range strings.Lines(string(data)) {
			line = strings.TrimRight(line, "\r\n")
			if _, notID := s.format.ParseID(line); notID != nil && strings.HasPrefix(state.prefix+line, "refs/heads/") {
				branches = append(branches, state.prefix+line)
			}
		}
	}
	return branches, nil
}
