package client

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// HasLocally reports whether an object is in the repository's packs or loose
// objects. It asks no ODB and no promisor, so it never starts a download.
func HasLocally(ctx context.Context, repo *storage.Repository, id object.ID) (bool, error) {
	_, err := repo.StatLocal(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// AbsentLocally returns those of ids for which [HasLocally] is false.
func AbsentLocally(ctx context.Context, repo *storage.Repository, ids []object.ID) ([]object.ID, error) {
	var absent []object.ID
	for _, id := range ids {
		present, err := HasLocally(ctx, repo, id)
		if err != nil {
			return nil, err
		}
		if !present {
			absent = append(absent, id)
		}
	}
	return absent, nil
}

// LocalCommit follows tags from id to a commit, and returns the commit's id and
// links. It returns the zero ID if it meets a tree, a blob, or an object that
// the repository does not have locally.
func LocalCommit(ctx context.Context, repo *storage.Repository, id object.ID) (object.ID, object.CommitLinks, error) {
	var none object.CommitLinks
	for {
		info, err := repo.StatLocal(ctx, id)
		switch {
		case errors.Is(err, object.ErrNotFound), info.Type == object.TypeBlob, info.Type == object.TypeTree:
			return object.ID{}, none, nil
		case err != nil:
			return object.ID{}, none, err
		case info.Type == object.TypeCommit:
			commit, err := repo.ReadCommit(ctx, id)
			if err != nil {
				return object.ID{}, none, err
			}
			return id, object.CommitLinks{Tree: commit.Tree, Parents: commit.Parents, Time: commit.Committer.When.Unix()}, nil
		}
		tag, err := repo.ReadTag(ctx, id)
		if err != nil {
			return object.ID{}, none, err
		}
		id = tag.Target
	}
}
