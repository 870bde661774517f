package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/negotiate"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// fetchMatches ends with all that the matches reach at hand. It updates those
// that moved on the remote meanwhile.
func (f *fetcher) fetchMatches(ctx context.Context, matches []refspec.Match, listed []refs.Ref) error {
	whole, err := f.findWhole(ctx, matches)
	if err != nil {
		return err
	}
	req := f.depth
	for _, m := range matches {
		if !whole[m.Src.ID] || req.Deepens() {
			req.Wants = append(req.Wants, m.Src)
		}
	}
	if len(req.Wants) == 0 {
		return f.vouch(ctx, matches)
	}
	// A partial clone may lack the bases that a thin pack would count on.
	req.Thin, req.IncludeTags = !f.from.partial, f.followTags
	if req.Negotiator, err = f.negotiator(ctx, whole, listed); err != nil {
		return err
	}
	if f.sharedODBs, err = f.odbsInCommon(ctx, f.repo); err != nil {
		return err
	}
	req.ODBs = f.sharedODBs
	resp, err := f.transfer(ctx, &req)
	if err != nil {
		return err
	}
	tips := make([]object.ID, len(matches))
	for i, m := range matches {
		if id, ok := resp.Refs[m.Src.Name]; ok && id != m.Src.ID {
			matches[i].Src = refs.Ref{Name: m.Src.Name, ID: id}
		}
		tips[i] = matches[i].Src.ID
	}
	err = f.check(ctx, tips)
	if missing, ok := errors.AsType[*storage.MissingError](err); ok && (len(f.sharedODBs) > 0 || f.from.partial) {
		// The remote was wrong about what we have: our ODB has only the name of
		// its own, or the objects are below a tree that a filter left out. A fork
		// may hold a copy, and must be sent it all the same.
		if err := f.fetchByID(ctx, missing.IDs); err != nil {
			return err
		}
		err = f.check(ctx, tips)
	}
	if isMissing(err) {
		return f.explainMissing(err)
	} else if err != nil {
		return err
	}
	f.complete = append(f.complete, tips...)
	return f.fetchTagged(ctx, matches)
}

// vouch shows the quarantine that matches which needed no fetch are whole.
// Otherwise it would walk what the bundles brought once more.
func (f *fetcher) vouch(ctx context.Context, matches []refspec.Match) error {
	var moving []object.ID
	for _, m := range matches {
		if f.ours[m.Dst].ID != m.Src.ID {
			moving = append(moving, m.Src.ID)
		}
	}
	if len(moving) == 0 {
		return nil
	}
	return f.check(ctx, moving)
}

// fetchTagged asks for the trees and blobs that tags point at, which git's
// filters can leave out although a ref needs them to be peeled.
func (f *fetcher) fetchTagged(ctx context.Context, matches []refspec.Match) error {
	var targets []object.ID
	for _, m := range matches {
		if f.from.promisor && !m.Src.Peeled.IsZero() {
			targets = append(targets, m.Src.Peeled)
		}
	}
	return f.fetchAbsent(ctx, targets)
}

func (f *fetcher) explainMissing(err error) error {
	if names := f.ODBs(); len(names) > len(f.sharedODBs) {
		return fmt.Errorf("the remote's pack is incomplete (it may expect us to have its ODBs %s): %w", strings.Join(names, ", "), err)
	}
	return fmt.Errorf("the remote's pack is incomplete: %w", err)
}

func (c *client) odbsInCommon(ctx context.Context, repo *storage.Repository) ([]string, error) {
	theirs := c.ODBs()
	if len(theirs) == 0 {
		return nil, nil
	}
	ours, err := repo.ODBNames(ctx)
	return slices.DeleteFunc(theirs, func(name string) bool { return !slices.Contains(ours, name) }), err
}

// findWhole returns tips of which nothing need be fetched: those of our refs,
// and matches that a bundle or a helper has brought in.
func (f *fetcher) findWhole(ctx context.Context, matches []refspec.Match) (map[object.ID]bool, error) {
	whole := make(map[object.ID]bool, len(f.ours))
	for _, ref := range f.ours {
		whole[ref.ID] = true
	}
	for _, id := range f.complete {
		whole[id] = true
	}
	if f.fresh {
		return whole, nil
	}
	var named, present []object.ID
	for _, m := range matches {
		if whole[m.Src.ID] {
			named = append(named, m.Src.ID)
			continue
		}
		if ok, err := hasLocally(ctx, f.repo, m.Src.ID); err != nil {
			return nil, err
		} else if ok {
			present = append(present, m.Src.ID)
		}
	}
	lost, err := f.repo.Missing(ctx, named)
	if err != nil {
		return nil, err
	}
	for _, id := range lost {
		delete(whole, id)
	}
	f.mending = len(lost) > 0
	return whole, f.markWhole(ctx, present, whole)
}

// markWhole adds to whole and to f.complete those of the tips that lack nothing.
// It halves the list on a failure, so a few bad ones among many cost few checks.
func (f *fetcher) markWhole(ctx context.Context, tips []object.ID, whole map[object.ID]bool) error {
	if len(tips) == 0 {
		return nil
	}
	switch err := f.check(ctx, tips); {
	case err == nil:
		f.complete = append(f.complete, tips...)
		for _, id := range tips {
			whole[id] = true
		}
	case !isMissing(err):
		return err
	case len(tips) > 1:
		if err := f.markWhole(ctx, tips[:len(tips)/2], whole); err != nil {
			return err
		}
		return f.markWhole(ctx, tips[len(tips)/2:], whole)
	}
	return nil
}

func (f *fetcher) check(ctx context.Context, tips []object.ID) error {
	return f.quarantine.Check(ctx, tips, &storage.CheckOptions{Shallow: f.cut, Unshallow: f.unshallow, Complete: f.complete})
}

func isMissing(err error) bool {
	_, missing := errors.AsType[*storage.MissingError](err)
	return missing
}

func (f *fetcher) negotiator(ctx context.Context, whole map[object.ID]bool, listed []refs.Ref) (remote.Negotiator, error) {
	local := slices.SortedFunc(maps.Keys(whole), object.ID.Compare)
	edge := slices.SortedFunc(slices.Values(f.shallow), object.ID.Compare)
	var shared []object.ID
	for _, ref := range listed {
		if whole[ref.ID] {
			shared = append(shared, ref.ID)
		}
	}
	return negotiate.New(func(id object.ID) (object.ID, object.CommitLinks, error) {
		id, links, err := localCommit(ctx, f.repo, id)
		if _, cut := slices.BinarySearchFunc(edge, id, object.ID.Compare); cut {
			links.Parents = nil
		}
		return id, links, err
	}, local, shared)
}

// fetchAbsent asks for those of ids that are not here yet.
func (f *fetcher) fetchAbsent(ctx context.Context, ids []object.ID, haves ...object.ID) error {
	absent, err := stillAbsent(ctx, f.quarantine.Repository(), ids)
	if err != nil || len(absent) == 0 {
		return err
	}
	return f.fetchByID(ctx, absent, haves...)
}

// fetchByID asks for objects in a way that no filter or transfer rule holds back.
func (f *fetcher) fetchByID(ctx context.Context, ids []object.ID, haves ...object.ID) error {
	req := &remote.FetchRequest{Haves: haves}
	for _, id := range ids {
		req.Wants = append(req.Wants, refs.Ref{ID: id})
	}
	_, err := f.transfer(ctx, req)
	return err
}

// fetchTags returns the remote's tags that we lack and that point at history
// that we have now. Most came with the pack; it asks for the rest.
func (f *fetcher) fetchTags(ctx context.Context, matches []refspec.Match, listed []refs.Ref) ([]refspec.Match, error) {
	taken := make(map[string]bool, len(matches))
	for _, m := range matches {
		taken[m.Dst] = true
	}
	var tags []refspec.Match
	var ids, targets []object.ID
	view := f.quarantine.Repository()
	for _, ref := range listed {
		if _, have := f.ours[ref.Name]; have || taken[ref.Name] || !strings.HasPrefix(ref.Name, "refs/tags/") || ref.ID.IsZero() || f.specs.Excludes(ref.Name) {
			continue
		}
		target := cmp.Or(ref.Peeled, ref.ID)
		if ok, err := hasLocally(ctx, view, target); err != nil {
			return nil, err
		} else if ok {
			taken[ref.Name] = true
			tags, ids, targets = append(tags, refspec.Match{Src: ref, Dst: ref.Name}), append(ids, ref.ID), append(targets, target)
		}
	}
	if err := f.fetchAbsent(ctx, ids, targets...); err != nil {
		return nil, err
	}
	whole := make(map[object.ID]bool, len(ids))
	if err := f.markWhole(ctx, ids, whole); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(tags, func(m refspec.Match) bool { return !whole[m.Src.ID] }), nil
}
