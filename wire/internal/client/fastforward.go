package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// ErrNoAncestry refuses a move that cannot be compared, because one of its two
// values is not a commit that the repository has.
var ErrNoAncestry = fmt.Errorf("%w: the old or the new value is not a commit that this repository has", protocol.ErrNotFastForward)

var errTagExists = fmt.Errorf("%w: the tag already exists", protocol.ErrNotFastForward)

// JudgeMove applies the fast-forward rule to a planned move, and writes the
// verdict into r. A creation, a deletion and a fast-forward leave r as it is. Any
// other move sets r.Forced if force is given, and r.Err if it is not.
//
// The returned error is a failure to read the repository, never a refusal.
func JudgeMove(ctx context.Context, repo *storage.Repository, r *RefResult, force bool) error {
	if r.Old.IsZero() || r.New.IsZero() || r.Old == r.New {
		return nil
	}
	if strings.HasPrefix(r.Name, "refs/tags/") {
		r.forceOrRefuse(force, errTagExists)
		return nil
	}
	oldCommit, _, err := LocalCommit(ctx, repo, r.Old)
	if err != nil {
		return err
	}
	newCommit, _, err := LocalCommit(ctx, repo, r.New)
	if err != nil {
		return err
	}
	if oldCommit.IsZero() || newCommit.IsZero() {
		r.forceOrRefuse(force, ErrNoAncestry)
		return nil
	}
	fastForward, err := isAncestor(ctx, repo, oldCommit, newCommit)
	if err != nil {
		return err
	}
	if !fastForward {
		r.forceOrRefuse(force, protocol.ErrNotFastForward)
	}
	return nil
}

func (r *RefResult) forceOrRefuse(force bool, refusal error) {
	r.Forced = force
	if !force {
		r.Err = refusal
	}
}

// isAncestor reports whether the commit tip is ancestor, or descends from it.
func isAncestor(ctx context.Context, repo *storage.Repository, ancestor, tip object.ID) (bool, error) {
	found, err := repo.IsAncestor(ctx, ancestor, tip)
	if !errors.Is(err, object.ErrNotFound) {
		return found, err
	}

	// Until a shallow fetch is published, the repository does not know where the new
	// history is cut, and takes the absent parents for damage. Walk the commits that
	// are here instead.
	seen := map[object.ID]bool{tip: true}
	for todo := []object.ID{tip}; len(todo) > 0 && !seen[ancestor]; todo = todo[1:] {
		_, links, err := LocalCommit(ctx, repo, todo[0])
		if err != nil {
			return false, err
		}
		for _, parent := range links.Parents {
			if !seen[parent] {
				seen[parent] = true
				todo = append(todo, parent)
			}
		}
	}
	return seen[ancestor], nil
}
