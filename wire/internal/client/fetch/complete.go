package fetch

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// checkComplete returns a [storage.MissingError] unless all tips are complete.
// The quarantine remembers the tips that pass, and does not walk them again when
// it is published.
func (f *Fetcher) checkComplete(ctx context.Context, tips []object.ID) error {
	opts := &storage.CheckOptions{Shallow: f.edgeAdded, Unshallow: f.edgeRemoved, Complete: f.complete}
	return f.quarantine.Check(ctx, tips, opts)
}

func isMissing(err error) bool {
	_, missing := errors.AsType[*storage.MissingError](err)
	return missing
}

// findComplete returns the set of tips that are complete before anything is
// fetched. These are the tips of our refs, and the matches that a bundle or a
// helper has brought in.
func (f *Fetcher) findComplete(ctx context.Context, matches []refspec.Match) (map[object.ID]bool, error) {
	isComplete := make(map[object.ID]bool, len(f.localRefs))
	for _, ref := range f.localRefs {
		isComplete[ref.ID] = true
	}
	for _, id := range f.complete {
		isComplete[id] = true
	}
	if f.startsEmpty {
		return isComplete, nil
	}

	var trusted []object.ID   // Matches that count as complete already.
	var unchecked []object.ID // Matches whose object is here, perhaps without its history.
	for _, m := range matches {
		if isComplete[m.Src.ID] {
			trusted = append(trusted, m.Src.ID)
			continue
		}
		present, err := client.HasLocally(ctx, f.repo, m.Src.ID)
		if err != nil {
			return nil, err
		}
		if present {
			unchecked = append(unchecked, m.Src.ID)
		}
	}

	// In a damaged repository a ref can name a lost object. Fetching it again repairs that.
	lost, err := f.repo.Missing(ctx, trusted)
	if err != nil {
		return nil, err
	}
	for _, id := range lost {
		delete(isComplete, id)
	}
	f.repairing = len(lost) > 0

	return isComplete, f.markComplete(ctx, unchecked, isComplete)
}

// markComplete checks tips, and adds the complete ones to isComplete and to
// f.complete. A check only says whether all of its tips are complete. After a
// failure each half of the list is checked, so that a few incomplete tips among
// many cost few checks.
func (f *Fetcher) markComplete(ctx context.Context, tips []object.ID, isComplete map[object.ID]bool) error {
	if len(tips) == 0 {
		return nil
	}
	err := f.checkComplete(ctx, tips)
	if err == nil {
		f.complete = append(f.complete, tips...)
		for _, id := range tips {
			isComplete[id] = true
		}
		return nil
	}
	if !isMissing(err) {
		return err
	}
	if len(tips) == 1 {
		return nil
	}
	half := len(tips) / 2
	if err := f.markComplete(ctx, tips[:half], isComplete); err != nil {
		return err
	}
	return f.markComplete(ctx, tips[half:], isComplete)
}

// checkUnfetched checks the tips that refs will move to, when nothing had to be
// fetched. That is cheap here, because the check is told f.complete. Publishing
// is not told, and would otherwise walk once more all that the bundles brought.
func (f *Fetcher) checkUnfetched(ctx context.Context, matches []refspec.Match) error {
	var newTips []object.ID
	for _, m := range matches {
		if f.localRefs[m.Dst].ID != m.Src.ID {
			newTips = append(newTips, m.Src.ID)
		}
	}
	if len(newTips) == 0 {
		return nil
	}
	return f.checkComplete(ctx, newTips)
}
