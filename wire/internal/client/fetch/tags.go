package fetch

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// fetchFollowedTags returns a match for each tag of the remote that we lack, and
// that points into the history that we have now. Most of their tag objects came
// with the pack. It asks for the rest.
func (f *Fetcher) fetchFollowedTags(ctx context.Context, matches []refspec.Match, remoteRefs []refs.Ref) ([]refspec.Match, error) {
	matched := make(map[string]bool, len(matches))
	for _, m := range matches {
		matched[m.Dst] = true
	}
	var tags []refspec.Match
	var ids, targets []object.ID
	repo := f.quarantine.Repository()
	for _, ref := range remoteRefs {
		if matched[ref.Name] || !f.isNewTag(ref) {
			continue
		}
		target := cmp.Or(ref.Peeled, ref.ID)
		present, err := client.HasLocally(ctx, repo, target)
		if err != nil {
			return nil, err
		}
		if !present {
			continue
		}
		matched[ref.Name] = true
		tags = append(tags, refspec.Match{Src: ref, Dst: ref.Name})
		ids = append(ids, ref.ID)
		targets = append(targets, target)
	}

	// With the targets as haves, the remote sends only the tag objects.
	if err := f.fetchAbsent(ctx, ids, targets); err != nil {
		return nil, err
	}

	// A target may be here without its history. Such a tag is left out.
	isComplete := make(map[object.ID]bool, len(ids))
	if err := f.markComplete(ctx, ids, isComplete); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(tags, func(m refspec.Match) bool { return !isComplete[m.Src.ID] }), nil
}

// isNewTag reports whether a ref of the remote is a tag that we lack, and that no
// negative refspec excludes.
func (f *Fetcher) isNewTag(ref refs.Ref) bool {
	if _, exists := f.localRefs[ref.Name]; exists {
		return false
	}
	return strings.HasPrefix(ref.Name, "refs/tags/") && !ref.ID.IsZero() && !f.specs.Excludes(ref.Name)
}

// fetchTagTargets asks a promisor for the trees and blobs that the matched tags
// point at. Git's filters can leave those out, but peeling the ref needs them.
func (f *Fetcher) fetchTagTargets(ctx context.Context, matches []refspec.Match) error {
	if !f.config.Promisor {
		return nil
	}
	var targets []object.ID
	for _, m := range matches {
		if !m.Src.Peeled.IsZero() {
			targets = append(targets, m.Src.Peeled)
		}
	}
	return f.fetchAbsent(ctx, targets, nil)
}
