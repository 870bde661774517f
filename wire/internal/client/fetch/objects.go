package fetch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/negotiate"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// fetchMatches makes the tip of every match complete. If a ref has moved on the
// remote since it was listed, its match is updated in place.
func (f *Fetcher) fetchMatches(ctx context.Context, matches []refspec.Match, remoteRefs []refs.Ref) error {
	// Ask only for what is not here. To move the edge, the remote needs every tip.
	isComplete, err := f.findComplete(ctx, matches)
	if err != nil {
		return err
	}
	req := f.deepening
	for _, m := range matches {
		if !isComplete[m.Src.ID] || req.Deepens() {
			req.Wants = append(req.Wants, m.Src)
		}
	}
	if len(req.Wants) == 0 {
		return f.checkUnfetched(ctx, matches)
	}

	// Tell the remote what we have, and receive the rest.
	req.Thin = !f.config.PartialClone // A partial clone may lack the bases that a thin pack counts on.
	req.IncludeTags = f.followTags
	req.Negotiator, err = f.newNegotiator(ctx, isComplete, remoteRefs)
	if err != nil {
		return err
	}
	f.sharedODBs, err = f.conn.SharedODBs(ctx, f.repo)
	if err != nil {
		return err
	}
	req.ODBs = f.sharedODBs
	resp, err := f.transfer(ctx, &req)
	if err != nil {
		return err
	}

	// A ref that was asked for by name comes with its present value.
	tips := make([]object.ID, len(matches))
	for i, m := range matches {
		if id, ok := resp.Refs[m.Src.Name]; ok && id != m.Src.ID {
			matches[i].Src = refs.Ref{Name: m.Src.Name, ID: id}
		}
		tips[i] = matches[i].Src.ID
	}
	if err := f.checkFetched(ctx, tips); err != nil {
		return err
	}
	f.complete = append(f.complete, tips...)
	return f.fetchTagTargets(ctx, matches)
}

// checkFetched makes sure that the remote's reply has made the tips complete.
//
// An honest remote can be wrong about what we have, in two ways. Our ODB may
// share only its name with the remote's. Or the objects are below a tree that a
// filter left out of our partial clone. Where either is possible, checkFetched
// asks once more, by id, for what is missing.
func (f *Fetcher) checkFetched(ctx context.Context, tips []object.ID) error {
	err := f.checkComplete(ctx, tips)
	mayBeMistaken := len(f.sharedODBs) > 0 || f.config.PartialClone
	if missing, ok := errors.AsType[*storage.MissingError](err); ok && mayBeMistaken {
		// This is not fetchAbsent, because a fork must be sent an object even if the
		// store that it shares holds a copy.
		if err := f.fetchByID(ctx, missing.IDs, nil); err != nil {
			return err
		}
		err = f.checkComplete(ctx, tips)
	}
	if !isMissing(err) {
		return err
	}
	if names := f.conn.ODBs(); len(names) > len(f.sharedODBs) {
		return fmt.Errorf("the remote's pack is incomplete (it may expect us to have its ODBs %s): %w", strings.Join(names, ", "), err)
	}
	return fmt.Errorf("the remote's pack is incomplete: %w", err)
}

// newNegotiator returns a walk of our history, from the complete tips down to the
// shallow edge, which chooses the commits to offer the remote.
func (f *Fetcher) newNegotiator(ctx context.Context, isComplete map[object.ID]bool, remoteRefs []refs.Ref) (remote.Negotiator, error) {
	localTips := slices.SortedFunc(maps.Keys(isComplete), object.ID.Compare)
	var sharedTips []object.ID
	for _, ref := range remoteRefs {
		if isComplete[ref.ID] {
			sharedTips = append(sharedTips, ref.ID)
		}
	}
	edge := slices.SortedFunc(slices.Values(f.oldEdge), object.ID.Compare)
	load := func(id object.ID) (object.ID, object.CommitLinks, error) {
		commit, links, err := client.LocalCommit(ctx, f.repo, id)
		if _, onEdge := slices.BinarySearchFunc(edge, commit, object.ID.Compare); onEdge {
			links.Parents = nil
		}
		return commit, links, err
	}
	return negotiate.New(load, localTips, sharedTips)
}

// fetchAbsent is fetchByID for those of ids that are not here yet.
func (f *Fetcher) fetchAbsent(ctx context.Context, ids, haves []object.ID) error {
	absent, err := client.AbsentLocally(ctx, f.quarantine.Repository(), ids)
	if err != nil || len(absent) == 0 {
		return err
	}
	return f.fetchByID(ctx, absent, haves)
}

// fetchByID asks for objects by their ids, and offers only the given haves. A
// remote sends an object that is asked for in this way, whatever the filter and
// its ODBs' transfer rules say.
func (f *Fetcher) fetchByID(ctx context.Context, ids, haves []object.ID) error {
	req := &remote.FetchRequest{Haves: haves}
	for _, id := range ids {
		req.Wants = append(req.Wants, refs.Ref{ID: id})
	}
	_, err := f.transfer(ctx, req)
	return err
}
