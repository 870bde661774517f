package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

var (
	errTagExists  = fmt.Errorf("%w: the tag already exists", ErrNotFastForward)
	errNoAncestry = fmt.Errorf("%w: the old or the new value is not a commit that this repository has", ErrNotFastForward)
)

// RefResult tells what a fetch or a push did to one ref.
type RefResult struct {
	// Source is the ref that was read: the remote's in a fetch, ours in a push. It
	// is empty for a deletion, and for an object that was given by id.
	Source string

	// Name is the ref that was to be written. It is empty if a fetch's refspec
	// had no destination.
	Name string

	// Old is zero for a creation, and New for a deletion. They are equal if the
	// ref was up to date.
	Old, New object.ID

	Forced bool  // The update is not a fast-forward.
	Err    error // Why the ref was not moved, or nil.
}

// refusals returns an error that matches the Err of every result, or nil.
func refusals(results []RefResult) error {
	var refused refusedRefs
	for _, r := range results {
		if r.Err != nil {
			refused = append(refused, fmt.Errorf("%s: %w", r.Name, r.Err))
		}
	}
	if refused == nil {
		return nil
	}
	return refused
}

type refusedRefs []error

func (r refusedRefs) Unwrap() []error { return r }

func (r refusedRefs) Error() string {
	if len(r) == 1 {
		return fmt.Sprintf("refused %v", r[0])
	}
	return fmt.Sprintf("refused %d refs, among them %v", len(r), r[0])
}

// judgeMove sets Forced, or without force Err, unless the move is a fast-forward.
func judgeMove(ctx context.Context, repo *storage.Repository, r *RefResult, force bool) error {
	if r.Old.IsZero() || r.New.IsZero() || r.Old == r.New {
		return nil
	}
	refusal := errTagExists
	if !strings.HasPrefix(r.Name, "refs/tags/") {
		from, _, errFrom := localCommit(ctx, repo, r.Old)
		to, _, errTo := localCommit(ctx, repo, r.New)
		if err := cmp.Or(errFrom, errTo); err != nil {
			return err
		}
		if refusal = errNoAncestry; !from.IsZero() && !to.IsZero() {
			refusal = ErrNotFastForward
			if forward, err := descends(ctx, repo, from, to); forward || err != nil {
				return err
			}
		}
	}
	if r.Forced = force; !force {
		r.Err = refusal
	}
	return nil
}

// descends reports whether the commit to leads to from. Until a shallow fetch is
// stored, its history has loose ends that the repository takes for damage.
func descends(ctx context.Context, repo *storage.Repository, from, to object.ID) (bool, error) {
	if found, err := repo.IsAncestor(ctx, from, to); !errors.Is(err, object.ErrNotFound) {
		return found, err
	}
	seen := map[object.ID]bool{to: true}
	for todo := []object.ID{to}; len(todo) > 0 && !seen[from]; todo = todo[1:] {
		_, links, err := localCommit(ctx, repo, todo[0])
		if err != nil {
			return false, err
		}
		for _, parent := range links.Parents {
			if !seen[parent] {
				seen[parent], todo = true, append(todo, parent)
			}
		}
	}
	return seen[from], nil
}

// hasLocally asks no ODB and no promisor.
func hasLocally(ctx context.Context, repo *storage.Repository, id object.ID) (bool, error) {
	_, err := repo.StatLocal(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// localCommit reads the commit that id is or, through tags, leads to. It
// returns the zero ID if local objects lead to none.
func localCommit(ctx context.Context, repo *storage.Repository, id object.ID) (_ object.ID, links object.CommitLinks, _ error) {
	for {
		info, err := repo.StatLocal(ctx, id)
		switch {
		case errors.Is(err, object.ErrNotFound), info.Type == object.TypeBlob, info.Type == object.TypeTree:
			return object.ID{}, links, nil
		case err != nil:
			return object.ID{}, links, err
		case info.Type == object.TypeCommit:
			commit, err := repo.ReadCommit(ctx, id)
			if err != nil {
				return object.ID{}, links, err
			}
			return id, object.CommitLinks{Tree: commit.Tree, Parents: commit.Parents, Time: commit.Committer.When.Unix()}, nil
		}
		tag, err := repo.ReadTag(ctx, id)
		if err != nil {
			return object.ID{}, links, err
		}
		id = tag.Target
	}
}
