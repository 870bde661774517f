package hosting

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"syscall"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// resolve follows the symbolic links in a path. If nothing is there, or the result
// is outside the root, the error matches [storage.ErrNotRepository].
func (r *Root) resolve(path string) (string, error) {
	resolved, err := r.fsys.RealPath(path)
	switch {
	case vfs.Absent(err) || errors.Is(err, syscall.ENAMETOOLONG):
		return "", fmt.Errorf("%s: %w", path, storage.ErrNotRepository)
	case err != nil:
		return "", err
	case !dirContains(r.path, resolved):
		return "", fmt.Errorf("%s leads out of %s: %w", path, r.path, storage.ErrNotRepository)
	}
	return resolved, nil
}

// dirContains reports whether path is dir itself or is below it.
func dirContains(dir, path string) bool {
	rel, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(rel)
}

// checkPlace refuses a repository that is outside the root, or inside another's git
// directory. It was opened at path.
func (r *Root) checkPlace(ctx context.Context, repo *storage.Repository, path string) error {
	// The path is inside the root, but a .git file there can point anywhere.
	if _, err := r.resolve(repo.Dir()); err != nil {
		return err
	}
	// Refs are files, and a pusher chooses their names. So a pusher could make a
	// folder of refs look like a repository.
	outer, err := r.enclosingGitDir(ctx, path)
	if err != nil {
		return err
	}
	if outer != "" && outer != path && dirContains(outer, path) {
		return fmt.Errorf("%s is inside %s: %w", path, outer, storage.ErrNotRepository)
	}
	return nil
}

// enclosingGitDir looks in the folders above a real path, up to the root, for the
// nearest repository. It returns that repository's git directory, or "".
func (r *Root) enclosingGitDir(ctx context.Context, path string) (string, error) {
	for path != r.path {
		path = filepath.Dir(path)
		opts := &storage.Options{NoConfigODBs: true, Cache: r.opts.Storage.Cache}
		repo, err := storage.Open(ctx, path, vfs.On(r.fsys, opts))
		if errors.Is(err, storage.ErrNotRepository) {
			continue
		}
		if err != nil {
			return "", err
		}
		return repo.Dir(), repo.Close()
	}
	return "", nil
}
