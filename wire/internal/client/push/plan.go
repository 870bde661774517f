package push

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// plan returns a result for each ref that the refspecs match. Err is set in those
// that can be refused without asking the remote.
func (p *pusher) plan(ctx context.Context) ([]client.RefResult, error) {
	if err := p.conn.CheckFormat(p.repo); err != nil {
		return nil, err
	}
	remoteRefs, err := p.conn.Refs(ctx, nil)
	if err != nil {
		return nil, err
	}
	matches, err := p.matchRefs(ctx, remoteRefs)
	if err != nil {
		return nil, err
	}

	remoteValue := make(map[string]object.ID, len(remoteRefs))
	for _, ref := range remoteRefs {
		remoteValue[ref.Name] = ref.ID
		_, _, tracked := p.config.Fetch.Map(ref.Name)
		if tracked && strings.HasPrefix(ref.Name, "refs/heads/") {
			p.trackedTips = append(p.trackedTips, ref.ID)
		}
	}
	results := make([]client.RefResult, len(matches))
	for i, m := range matches {
		results[i] = client.RefResult{Source: m.Src.Name, Name: m.Dst, Old: remoteValue[m.Dst], New: m.Src.ID}
		if err := p.judge(ctx, &results[i], m.Force || p.opts.Force); err != nil {
			return nil, err
		}
	}

	// In an atomic push, one refusal stops every other ref too.
	if p.opts.Atomic && client.Refusals(results) != nil {
		for _, r := range client.Pending(results) {
			r.Err = storage.ErrAtomic
		}
	}
	return results, nil
}

func (p *pusher) matchRefs(ctx context.Context, remoteRefs []refs.Ref) ([]refspec.Match, error) {
	var localRefs []refs.Ref
	for ref, err := range p.repo.UsableRefs(ctx, "refs/") {
		if err != nil {
			return nil, err
		}
		localRefs = append(localRefs, ref)
	}
	resolve := func(revision string) (refs.Ref, error) { return p.resolveSource(ctx, revision) }
	return p.specs.MatchPush(p.destinations, localRefs, remoteRefs, resolve)
}

// resolveSource resolves a source that is not the name of a ref below refs/. For
// HEAD the result has the name of its branch. For other revisions it has no name.
func (p *pusher) resolveSource(ctx context.Context, revision string) (ref refs.Ref, err error) {
	if revision == "HEAD" {
		head, err := p.repo.Ref(ctx, revision)
		if err != nil {
			return ref, err
		}
		ref.Name = head.Target
	}
	ref.ID, err = p.repo.Resolve(ctx, revision)
	return ref, err
}

// judge sets r.Err if a move must not be sent, and r.Forced if it needs force and
// has it. The returned error is a failure to read the repository.
func (p *pusher) judge(ctx context.Context, r *client.RefResult, force bool) error {
	if r.Old == r.New {
		return nil
	}
	expected, leased := p.leaseFor(r.Name)
	if leased && expected != r.Old {
		hex := p.conn.Format.Hex
		r.Err = fmt.Errorf("stale info: the lease is for %s, and the remote has %s: %w", hex(expected), hex(r.Old), refs.ErrConflict)
		return nil
	}
	if r.New.IsZero() && !p.conn.Can("delete-refs") {
		r.Err = fmt.Errorf("the remote does not delete refs: %w", errors.ErrUnsupported)
		return nil
	}
	return client.JudgeMove(ctx, p.repo, r, force || leased)
}

// leaseFor returns the value that the caller expects a ref of the remote to have.
// The caller may have used a short name.
func (p *pusher) leaseFor(name string) (expected object.ID, leased bool) {
	for short, id := range p.opts.Leases {
		if slices.Contains(refspec.Expand(short), name) {
			return id, true
		}
	}
	return object.ID{}, false
}
