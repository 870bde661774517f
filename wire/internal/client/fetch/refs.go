package fetch

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

var errCheckedOut = errors.New("the branch is checked out")

func (f *Fetcher) readLocalRefs(ctx context.Context) error {
	f.localRefs = make(map[string]refs.Ref)
	for ref, err := range f.repo.Refs(ctx, "refs/") {
		// Not UsableRefs: a ref whose object is missing stays, since a fetch can mend it.
		if ref.Name != "" && (errors.Is(err, object.ErrCorrupt) || errors.Is(err, fs.ErrPermission)) {
			f.repo.Logger().WarnContext(ctx, "ignoring a broken ref", "ref", ref.Name, "error", err)
			continue
		}
		if err != nil {
			return err
		}
		f.localRefs[ref.Name] = ref
	}
	return nil
}

// matchRefs applies the refspecs to the remote's refs.
func (f *Fetcher) matchRefs(remoteRefs []refs.Ref) ([]refspec.Match, error) {
	matches, err := f.specs.MatchFetch(remoteRefs, f.conn.Format)
	if err != nil {
		return nil, err
	}

	// A ref without a destination goes where the remote's configured refspecs would
	// put it, unless another match goes there. So fetching "main" updates origin/main.
	for i, m := range matches {
		if m.Dst != "" {
			continue
		}
		dst, spec, ok := f.config.Fetch.Map(m.Src.Name)
		if ok && !slices.ContainsFunc(matches, func(other refspec.Match) bool { return other.Dst == dst }) {
			matches[i].Dst = dst
			matches[i].Force = m.Force || spec.Force
		}
	}

	// A pattern must not write through a symbolic ref such as origin/HEAD.
	return slices.DeleteFunc(matches, func(m refspec.Match) bool { return m.Pattern && f.localRefs[m.Dst].Target != "" }), nil
}

// updateRefs prunes stale refs, publishes the quarantine, and moves the matched
// refs. If only some refs are refused, it returns the results as well as an error.
func (f *Fetcher) updateRefs(ctx context.Context, matches []refspec.Match, remoteRefs []refs.Ref) ([]client.RefResult, error) {
	checkedOut, err := f.repo.CheckedOut(ctx)
	if err != nil {
		return nil, err
	}
	deletions := f.planDeletions(remoteRefs)
	moves, err := f.planMoves(ctx, matches)
	if err != nil {
		return nil, err
	}
	refuseCheckedOut(deletions, checkedOut)
	refuseCheckedOut(moves, checkedOut)

	// Deletions go first, to make room for the ref "d" where "d/e" was.
	message := "fetch: " + f.conn.Dialer.String()
	if err := f.deleteRefs(ctx, deletions, message); err != nil {
		return nil, err
	}
	if err := f.publish(ctx, moves, message); err != nil {
		return nil, err
	}
	results := slices.Concat(deletions, moves)
	return results, client.Refusals(results)
}

// planDeletions returns a result for each ref that is to be pruned.
func (f *Fetcher) planDeletions(remoteRefs []refs.Ref) []client.RefResult {
	if f.pruneSpecs == nil {
		return nil
	}
	var names []string
	for name, ref := range f.localRefs {
		if ref.Target == "" { // A symbolic ref is never pruned.
			names = append(names, name)
		}
	}
	slices.Sort(names)
	var deletions []client.RefResult
	for _, name := range f.pruneSpecs.Stale(names, remoteRefs) {
		deletions = append(deletions, client.RefResult{Name: name, Old: f.localRefs[name].ID})
	}
	return deletions
}

// planMoves returns a result for each match, with the fast-forward rule applied.
func (f *Fetcher) planMoves(ctx context.Context, matches []refspec.Match) ([]client.RefResult, error) {
	var moves []client.RefResult
	for _, m := range matches {
		r := client.RefResult{Source: m.Src.Name, Name: m.Dst, Old: f.localRefs[m.Dst].ID, New: m.Src.ID}
		if err := client.JudgeMove(ctx, f.quarantine.Repository(), &r, m.Force); err != nil {
			return nil, err
		}
		if errors.Is(r.Err, client.ErrNoAncestry) {
			r.Err = nil // As in git, a fetch protects only commits and tags.
		}
		moves = append(moves, r)
	}
	return moves, nil
}

// refuseCheckedOut refuses every change to a branch that a work tree has checked out.
func refuseCheckedOut(results []client.RefResult, checkedOut []string) {
	for i, r := range results {
		if r.Old != r.New && slices.Contains(checkedOut, r.Name) {
			results[i].Err = errCheckedOut
		}
	}
}

// deleteRefs makes the deletions in one transaction. If the ref store refuses it,
// that is noted in every deletion's result, and the fetch goes on.
func (f *Fetcher) deleteRefs(ctx context.Context, deletions []client.RefResult, message string) error {
	pending := client.Pending(deletions)
	if len(pending) == 0 {
		return nil
	}
	err := f.repo.UpdateRefs(ctx, refs.Transaction{Updates: updatesFor(pending), Message: message})
	if _, refused := errors.AsType[*refs.UpdateError](err); !refused {
		return err
	}
	for _, r := range pending {
		r.Err = f.conn.Dialer.CleanError(err)
	}
	return nil
}

// publish moves the quarantine's objects into the repository, and then the refs.
// It notes in each result whether the ref store refused that move.
func (f *Fetcher) publish(ctx context.Context, moves []client.RefResult, message string) error {
	// Even if no ref moves, the objects may be needed: to repair a ref, for a new
	// edge, or because a refspec without a destination asked for them.
	pending := client.Pending(moves)
	edgeMoved := len(f.edgeAdded) > 0 || len(f.edgeRemoved) > 0
	fetchedWithoutRef := slices.ContainsFunc(moves, func(r client.RefResult) bool { return r.Name == "" })
	if len(pending) == 0 && !f.repairing && !edgeMoved && !fetchedWithoutRef {
		return nil
	}
	opts := &storage.PublishOptions{Message: message, Shallow: f.edgeAdded, Unshallow: f.edgeRemoved}
	refusals, err := f.quarantine.Publish(ctx, updatesFor(pending), opts)
	if err != nil {
		return err
	}
	for i, refusal := range refusals {
		pending[i].Err = f.conn.Dialer.CleanError(refusal)
	}
	return nil
}

func updatesFor(pending []*client.RefResult) []refs.Update {
	var updates []refs.Update
	for _, r := range pending {
		updates = append(updates, refs.Update{Name: r.Name, Old: r.Old, New: r.New})
	}
	return updates
}
