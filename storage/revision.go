package storage

import (
	"context"
	"io/fs"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/tree/treefs"
	"github.com/gitkeel/gitkeel/storage/internal/walk/revision"
)

var (
	// ErrUnknownRevision means that a revision names nothing.
	ErrUnknownRevision = revision.ErrUnknown

	// ErrAmbiguousRevision means that a short id fits more than one object.
	ErrAmbiguousRevision = revision.ErrAmbiguous
)

// Resolve returns the object that a revision names, in git's syntax:
//
//	main, v1, refs/heads/main, HEAD, @   a ref, by git's rules for short names
//	4b825dc, v1-3-g4b825dc               an id, or four or more of its digits
//	REV~2, REV^, REV^2                   an ancestor or a parent
//	REV^{}, REV^{tree}                   what REV peels to
//	REV:dir/file                         an entry of REV's tree
//
// The forms that need an index, a reflog or a search are refused. A full id is
// returned as it is, whether or not the object exists.
func (r *Repository) Resolve(ctx context.Context, rev string) (object.ID, error) {
	return r.resolver().Resolve(ctx, rev)
}

func (r *Repository) resolver() revision.Resolver {
	return revision.Resolver{Repository: r, IDs: r.local.IDs}
}

// FS returns the files of the commit or tree that rev names. It uses ctx for
// all its reads.
//
// Files can seek. Their time is the commit's, and the Sys of their FileInfo is
// an [object.TreeEntry]. A submodule is an empty directory. Symbolic links are
// followed inside the tree, and the result is an [fs.ReadLinkFS]. In a partial
// clone, the files of a directory that has been listed are fetched together.
func (r *Repository) FS(ctx context.Context, rev string) (fs.FS, error) {
	files, err := r.treeFS(ctx, rev, time.Time{})
	if err != nil {
		return nil, err
	}
	return files, nil
}

// treeFS returns the files of the commit or tree that rev names. Their time is the
// commit's. If rev leads to a tree without a commit, their time is modified.
func (r *Repository) treeFS(ctx context.Context, rev string, modified time.Time) (*treefs.FS, error) {
	id, err := r.Resolve(ctx, rev)
	if err != nil {
		return nil, err
	}
	root, err := r.resolver().PeelTo(ctx, id, object.TypeTree)
	if err != nil {
		return nil, err
	}
	peeled, err := r.Peel(ctx, id)
	if err != nil {
		return nil, err
	}
	if peeled.Type == object.TypeCommit {
		c, err := r.ReadCommit(ctx, peeled.ID)
		if err != nil {
			return nil, err
		}
		modified = c.Committer.When
	}
	return treefs.New(ctx, r, root, modified), nil
}
