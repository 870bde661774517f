package storage

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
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
	if gitDir != r.layout.GitDir {
		l, err := layout.At(r.fs, gitDir)
		if errors.Is(err, ErrNotRepository) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		r = &Repository{shared: &shared{opts: r.opts, fs: r.fs, layout: l}}
		if err := r.openFormat(ctx); err != nil {
			return nil, err
		}
		if c, ok := r.refs.(io.Closer); ok && r.opts.Refs == nil {
			defer c.Close()
		}
	}
	if r.layout.WorkTree == "" {
		return nil, nil
	}
	head, err := r.Ref(ctx, "HEAD")
	if head.Target != "" || err != nil {
		return []string{head.Target}, err
	}
	return r.awaited(gitDir)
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
