package storage

import (
	"context"
	"errors"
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

// checkedOutIn returns the branches that the work tree with some git directory uses.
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
	return tree.branchesInProgress(gitDir)
}

// refsOf opens the refs of the work tree with some git directory, which has a HEAD
// and a few other refs of its own. Only the layout and the refs of the result can
// be used. The caller calls done afterwards.
func (r *Repository) refsOf(ctx context.Context, gitDir string) (_ *Repository, done func(), err error) {
	if gitDir == r.layout.GitDir {
		return r, func() {}, nil
	}
	l, err := layout.At(r.fs, gitDir)
	if err != nil {
		return nil, nil, err
	}
	tree := r.lookAt(l, r.opts)
	if err := tree.openFormat(ctx); err != nil {
		return nil, nil, err
	}
	return tree, func() { _ = tree.closeRefs() }, nil // Nothing was written, so closing loses nothing.
}

// pausedIn returns the objects that a rebase, a merge or the like needs, if one
// is paused in the work tree with some git directory.
func (r *Repository) pausedIn(ctx context.Context, gitDir string) ([]object.ID, error) {
	state := paused.WorkTree{
		FS: r.fs, GitDir: gitDir, Format: r.format,
		Expand: func(prefix string) ([]object.ID, error) { return r.local.IDs(ctx, prefix) },
	}
	// With reftable, some of that state is in refs instead of files.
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

// branchesInProgress returns the branches that a rebase or a bisection will move or
// return to, in a work tree whose HEAD is detached meanwhile.
func (s *shared) branchesInProgress(gitDir string) (branches []string, err error) {
	// Each line of these files is an id or a name. The prefix makes it a full name.
	stateFiles := []struct{ file, prefix string }{
		{"rebase-merge/head-name", ""},
		{"rebase-merge/update-refs", ""},
		{"rebase-apply/head-name", ""},
		{"BISECT_START", "refs/heads/"},
	}
	for _, state := range stateFiles {
		data, err := vfs.ReadFile(s.fs, filepath.Join(gitDir, state.file))
		if err != nil && !vfs.Absent(err) {
			return nil, err
		}
		for line := range strings.Lines(string(data)) {
			line = strings.TrimRight(line, "\r\n")
			if _, err := s.format.ParseID(line); err == nil {
				continue
			}
			if name := state.prefix + line; strings.HasPrefix(name, "refs/heads/") {
				branches = append(branches, name)
			}
		}
	}
	return branches, nil
}
