package wire

import (
	"context"
	"errors"
	"slices"

	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

var errCheckedOut = errors.New("the branch is checked out")

// match applies the refspecs. A ref that they store nowhere goes where the
// remote's configured refspecs would put it.
func (f *fetcher) match(listed []refs.Ref) ([]refspec.Match, error) {
	matches, err := f.specs.MatchFetch(listed, f.Format)
	for i, m := range matches {
		if m.Dst != "" {
			continue
		}
		dst, by, ok := f.from.fetch.Map(m.Src.Name)
		if ok && !slices.ContainsFunc(matches, func(other refspec.Match) bool { return other.Dst == dst }) {
			matches[i].Dst, matches[i].Force = dst, m.Force || by.Force
		}
	}
	// A pattern must not write through a symbolic ref such as origin/HEAD.
	return slices.DeleteFunc(matches, func(m refspec.Match) bool { return m.Pattern && f.ours[m.Dst].Target != "" }), err
}

// store publishes the quarantine and moves the refs.
func (f *fetcher) store(ctx context.Context, matches []refspec.Match, listed []refs.Ref) ([]RefResult, error) {
	checkedOut, err := f.repo.CheckedOut(ctx)
	if err != nil {
		return nil, err
	}
	results := f.stale(listed)
	pruned := len(results)
	for _, m := range matches {
		r := RefResult{Source: m.Src.Name, Name: m.Dst, Old: f.ours[m.Dst].ID, New: m.Src.ID}
		if err := judgeMove(ctx, f.quarantine.Repository(), &r, m.Force); err != nil {
			return nil, err
		}
		if errors.Is(r.Err, errNoAncestry) {
			r.Err = nil // As in git, a fetch protects only commits and tags.
		}
		results = append(results, r)
	}
	opts := &storage.PublishOptions{Message: "fetch: " + f.dialer.String(), Shallow: f.cut, Unshallow: f.unshallow}
	for i, r := range results {
		if r.Old != r.New && slices.Contains(checkedOut, r.Name) {
			results[i].Err = errCheckedOut
		}
	}
	// Deletions go first, to make room for "d" where "d/e" was.
	if updates, of := pendingUpdates(results[:pruned]); len(updates) > 0 {
		err := f.repo.UpdateRefs(ctx, refs.Transaction{Updates: updates, Message: opts.Message})
		if _, refused := errors.AsType[*refs.UpdateError](err); err != nil && !refused {
			return nil, err
		}
		for _, r := range of {
			r.Err = f.dialer.CleanError(err)
		}
	}
	updates, of := pendingUpdates(results[pruned:])
	if len(updates) > 0 || f.mending || len(f.cut)+len(f.unshallow) > 0 || slices.ContainsFunc(results, func(r RefResult) bool { return r.Name == "" }) {
		refused, err := f.quarantine.Publish(ctx, updates, opts)
		if err != nil {
			return nil, err
		}
		for i, err := range refused {
			of[i].Err = f.dialer.CleanError(err)
		}
	}
	return results, refusals(results)
}

// stale returns a deletion for each ref that is to be pruned.
func (f *fetcher) stale(listed []refs.Ref) (results []RefResult) {
	if f.pruned == nil {
		return nil
	}
	var names []string
	for name, ref := range f.ours {
		if ref.Target == "" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, name := range f.pruned.Stale(names, listed) {
		results = append(results, RefResult{Name: name, Old: f.ours[name].ID})
	}
	return results
}

// pendingUpdates returns the moves that are yet to be made, and the result of each.
func pendingUpdates(results []RefResult) (updates []refs.Update, of []*RefResult) {
	for i, r := range results {
		if r.Name != "" && r.Old != r.New && r.Err == nil {
			updates, of = append(updates, refs.Update{Name: r.Name, Old: r.Old, New: r.New}), append(of, &results[i])
		}
	}
	return updates, of
}
