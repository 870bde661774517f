package hosting

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/reponame"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Create makes a repository, adding ".git" if the name lacks it. The repository is
// built under a temporary name and then renamed, so it appears whole or not at all.
func (r *Root) Create(ctx context.Context, name string, opts *storage.InitOptions) error {
	elements := strings.Split(strings.TrimSuffix(name, ".git"), "/")
	if !reponame.Valid(name) || slices.ContainsFunc(elements, isForbiddenElement) {
		return fmt.Errorf("%w: %q is hidden, or would be inside another repository", protocol.ErrForbidden, name)
	}
	if err := r.stores.CheckRoot(); err != nil {
		return refusalAsOutage(err)
	}
	last := len(elements) - 1
	parent, err := r.makeFolders(ctx, elements[:last])
	if err != nil {
		return err
	}
	path := filepath.Join(parent, elements[last]+".git")
	if _, err := r.fsys.Lstat(path); err == nil {
		return fmt.Errorf("%w: %q: %w", protocol.ErrForbidden, name, fs.ErrExist)
	}
	temp := filepath.Join(parent, "tmp_"+rand.Text())
	if err := r.initAndRename(ctx, temp, path, opts); err != nil {
		return errors.Join(err, vfs.RemoveAll(r.fsys, temp))
	}
	return r.fsys.SyncDir(parent)
}

// isForbiddenElement reports whether a new repository's name, without its own ".git",
// may not have this element. Because every new repository ends in ".git" and no new
// folder does, not even two pushes that race can put one repository inside another.
func isForbiddenElement(element string) bool {
	return element == "" || element[0] == '.' || strings.HasSuffix(strings.ToLower(element), ".git") || !filepath.IsLocal(element)
}

func (r *Root) initAndRename(ctx context.Context, temp, path string, opts *storage.InitOptions) error {
	ownOpts := storage.InitOptions{Bare: true}
	if opts != nil {
		ownOpts = *opts
	}
	repo, err := storage.Init(ctx, temp, vfs.On(r.fsys, &ownOpts))
	if err != nil {
		return err
	}
	if err := repo.Close(); err != nil {
		return err
	}
	return r.fsys.Rename(temp, path)
}

// makeFolders makes nested folders in the root, and returns the real path of the
// last. It checks each one before it makes anything in it, because a folder that
// exists already may be a repository or a symbolic link.
func (r *Root) makeFolders(ctx context.Context, folders []string) (string, error) {
	parent := r.path
	if err := r.checkNotInRepository(ctx, parent); err != nil {
		return "", err
	}
	for _, name := range folders {
		folder := filepath.Join(parent, name)
		if err := vfs.MkdirAll(r.fsys, folder); err != nil {
			return "", err
		}
		resolved, err := r.resolve(folder)
		if errors.Is(err, storage.ErrNotRepository) {
			return "", fmt.Errorf("%w: that would be outside the server's directory", protocol.ErrForbidden)
		}
		if err != nil {
			return "", err
		}
		if err := r.checkNotInRepository(ctx, resolved); err != nil {
			return "", err
		}
		parent = resolved
	}
	return parent, nil
}

// checkNotInRepository fails if a folder is a repository, or is inside one.
func (r *Root) checkNotInRepository(ctx context.Context, folder string) error {
	// The search starts above the path that it is given, so give it any child.
	outer, err := r.enclosingGitDir(ctx, filepath.Join(folder, "new"))
	if err != nil {
		return err
	}
	if outer != "" {
		return fmt.Errorf("%w: that would be inside another repository", protocol.ErrForbidden)
	}
	return nil
}
