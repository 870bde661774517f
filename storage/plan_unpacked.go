package storage

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// locateWants finds together the wants that are not here, of which a partial
// clone may ask for thousands.
func (p *planner) locateWants(ctx context.Context) error {
	var absent []object.ID
	for _, id := range p.req.Wants {
		here, err := p.View.Has(ctx, id)
		if err != nil {
			return err
		}
		if !here {
			absent = append(absent, id)
		}
	}
	return p.locate(ctx, absent)
}

// locateBlobs learns which blobs are external, and the size of the others. It
// asks the ODBs about loose blobs too, since those may be cached copies.
func (p *planner) locateBlobs(ctx context.Context, objects []reach.Object) error {
	var blobs []object.ID
	for _, o := range objects {
		if _, done := p.located[o.ID]; o.Blob && !done {
			blobs = append(blobs, o.ID)
		}
	}
	p.remember(p.chain.Held(ctx, blobs))
	var absent []object.ID
	for _, id := range blobs {
		if _, done := p.located[id]; done {
			continue
		}
		info, err := p.View.Stat(ctx, id)
		switch {
		case err == nil:
			p.located[id] = odb.Located{Info: info}
		case errors.Is(err, object.ErrNotFound):
			absent = append(absent, id)
		default:
			return err
		}
	}
	return p.locate(ctx, absent) // They are missing, unless an ODB failed or cannot list.
}

// addUnpacked adds the loose and external objects that the filter and the
// transfer rules let through.
func (p *planner) addUnpacked(ctx context.Context, objects []reach.Object) error {
	if err := p.locateBlobs(ctx, objects); err != nil {
		return err
	}
	var divertible []object.Info
	objects = slices.DeleteFunc(objects, func(o reach.Object) bool {
		blob := p.located[o.ID]
		switch {
		case !o.Blob || o.Named: // No filter or rule applies.
		case !p.req.Filter.parsed.KeepsSize(blob.Size):
			return true
		case blob.ODB == nil || p.req.Inline || blob.ODB.Transfer == odb.Inline: // It must be in the pack.
		case blob.ODB.Transfer == odb.Omit || slices.Contains(p.req.PeerODBs, blob.ODB.Name):
			p.plan.Omitted++
			return true
		default:
			divertible = append(divertible, blob.Info)
		}
		return false
	})
	var diverted map[object.ID]bool
	if p.req.Divert != nil && len(divertible) > 0 {
		diverted = idSet(p.req.Divert(divertible))
	}
	for _, o := range objects {
		if diverted[o.ID] {
			continue
		}
		info, err := p.stat(ctx, o.ID)
		if err != nil {
			return err
		}
		p.plan.builder.Add(info, o.Hint)
	}
	return nil
}

// fetchMissing returns nil if it has fetched what made the plan fail.
func (p *planner) fetchMissing(ctx context.Context, failure error) error {
	absent, ok := errors.AsType[*object.NotFoundError](failure)
	if !ok || !p.req.FetchMissing || !p.repo.promised(ctx) {
		return failure
	}
	lacking, err := p.repo.Missing(ctx, []object.ID{absent.ID})
	if len(lacking) == 0 {
		return cmp.Or(err, failure) // Fetching it would change nothing.
	}
	// A walk stops at the first absent tree, and each commit's may be one.
	commits, err := walking(ctx, p.repo, p.req.Wants, func(src reach.Source) ([]reach.Commit, error) {
		return reach.NewCommits(ctx, src, p.req.Wants, p.req.Haves)
	})
	if err != nil && !errors.Is(err, object.ErrNotFound) {
		return err
	}
	for _, c := range commits {
		lacking = append(lacking, c.Tree)
	}
	if err := p.repo.Prefetch(ctx, append(lacking, p.missing...)); err != nil {
		return err
	}
	_, err = p.repo.offline().Stat(ctx, absent.ID)
	return err
}
