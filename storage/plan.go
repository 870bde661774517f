package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// ErrNoCommits means that [PackRequest.Since] or [PackRequest.Not] leaves no
// history to send.
var ErrNoCommits = reach.ErrNoCommits

// PackRequest says what a receiver wants, and what it has.
type PackRequest struct {
	// Wants are sent with all that they reach. They themselves, and what the
	// tags among them point to, pass any filter and any transfer rule.
	Wants []object.ID

	// Haves are objects that the receiver has, with all that they reach. Those
	// that this repository lacks are ignored.
	Haves []object.ID

	// Shallow lists the commits whose parents the receiver lacks.
	Shallow []object.ID

	// Depth, if positive, cuts history this many commits from the wants, or if
	// Relative, that far behind Shallow. math.MaxInt32 asks for all of it.
	Depth    int
	Relative bool

	// Since and Not cut history at a date, and at what other commits reach.
	// They cannot be used with Depth.
	Since time.Time
	Not   []object.ID

	Filter Filter

	// Tags are refs whose annotated tags are added if what they peel to is sent.
	Tags []refs.Ref

	// Thin allows deltas against objects that the receiver has.
	Thin bool

	// RefDeltas is for a receiver that does not know offset deltas.
	RefDeltas bool

	// PeerODBs names the receiver's ODBs. Where odb.NAME.transfer is "auto",
	// the blobs of an ODB with one of these names are left out.
	PeerODBs []string

	// Inline sends every external blob, whatever odb.NAME.transfer says.
	Inline bool

	// FetchMissing lets a partial clone ask its promisor remote for what it must
	// send and lacks.
	FetchMissing bool

	// Divert, if set, sees the external blobs that are bound for the pack and
	// need not be, and returns those that the caller sends another way.
	Divert func(external []object.Info) []object.ID

	// Exclude lists blobs that the caller sends another way.
	Exclude []object.ID

	// Progress, if set, is called now and then, never concurrently.
	Progress func(Progress)
}

// PackPlan is a pack whose objects have been chosen. It keeps the files that
// hold them open until Close.
type PackPlan struct {
	// Shallow and Unshallow are the commits that the receiver must add to its
	// boundary, and remove from it.
	Shallow, Unshallow []object.ID

	// Excluded is the part of [PackRequest.Exclude] that the receiver needs.
	Excluded []object.ID

	// Omitted counts the external blobs that a transfer rule left out.
	Omitted int

	builder *pack.Builder
	mu      sync.RWMutex
	view    *local.View // Nil once closed.
}

// PlanPack chooses the objects of a pack for a fetch or a push, as git would.
// Without FetchMissing it downloads no blob, unless a helper cannot otherwise
// tell that it has it. If an object is missing, the error is an
// [object.NotFoundError].
func (r *Repository) PlanPack(ctx context.Context, req *PackRequest) (*PackPlan, error) {
	if req == nil {
		req = new(PackRequest)
	}
	for {
		w, err := r.walkable(ctx, req.Wants)
		if err != nil {
			return nil, err
		}
		p := &planner{walkable: w, repo: r, req: req, plan: &PackPlan{view: w.View}}
		err = p.run(ctx)
		if err == nil {
			return p.plan, nil
		}
		w.View.Release()
		if err = p.fetchMissing(ctx, err); err != nil {
			return nil, fmt.Errorf("choose objects: %w", err)
		}
	}
}

// Len returns the number of objects in the pack.
func (p *PackPlan) Len() int { return p.builder.Len() }

// Write writes the pack. It may be called again.
func (p *PackPlan) Write(ctx context.Context, w io.Writer) (pack.Stats, error) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.view == nil {
		return pack.Stats{}, fmt.Errorf("write pack: %w", fs.ErrClosed)
	}
	return p.builder.Write(ctx, w)
}

// Close lets go of the plan's files, once no Write is running.
func (p *PackPlan) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.view != nil {
		p.view.Release()
		p.view = nil
	}
	return nil
}

// planner is one call of PlanPack.
type planner struct {
	*walkable
	repo *Repository
	req  *PackRequest
	plan *PackPlan
}

func (p *planner) run(ctx context.Context) error {
	request, err := p.request(ctx)
	if err != nil {
		return err
	}
	if err := p.locateWants(ctx); err != nil {
		return err
	}
	chosen, err := reach.Select(ctx, p.Source, request)
	if err != nil {
		return err
	}
	p.plan.Shallow, p.plan.Unshallow, p.plan.Excluded = chosen.Shallow, chosen.Unshallow, chosen.Excluded

	opts := &pack.BuildOptions{RefDeltas: p.req.RefDeltas, Cache: p.repo.opts.Cache, Progress: p.report}
	if p.req.Thin {
		opts.Has = chosen.ReceiverHas
	}
	b := pack.NewBuilder(p.Format, p.repo.Read, opts)
	p.plan.builder = b
	for i, ranks := range chosen.Packed {
		b.AddStored(p.View.Packs[i].Pack, ranks)
	}
	for _, o := range chosen.Hints {
		b.SetHint(o.ID, o.Hint)
	}
	if err := p.addUnpacked(ctx, chosen.Unpacked); err != nil {
		return err
	}
	p.report(stageEnumerating, int64(b.Len()), int64(b.Len()))
	return p.addBases(ctx, chosen.Bases)
}

const stageEnumerating = "Enumerating objects"

func (p *planner) report(stage string, done, total int64) {
	if p.req.Progress != nil {
		p.req.Progress(Progress{stage, done, total})
	}
}

func (p *planner) request(ctx context.Context) (_ *reach.Request, err error) {
	req := p.req
	request := &reach.Request{
		Wants: req.Wants, Haves: req.Haves, Shallow: req.Shallow,
		Depth: req.Depth, Relative: req.Relative, Since: req.Since, Not: req.Not,
		Filter: req.Filter.parsed, Tags: req.Tags, Exclude: req.Exclude, Thin: req.Thin,
		Budget:   p.repo.opts.Limits.patternBudget(),
		Progress: func(found int) { p.report(stageEnumerating, int64(found), 0) },
	}
	request.Patterns, err = p.repo.sparsePatterns(ctx, req.Filter)
	if err != nil {
		return nil, err
	}
	if req.Relative {
		request.RelativeTo, err = p.reachableShallow(ctx)
	}
	return request, err
}

// reachableShallow returns the part of the receiver's boundary that the wants
// or any ref reach. As in git, only that part is deepened.
func (p *planner) reachableShallow(ctx context.Context) ([]object.ID, error) {
	strays, err := reach.Unreachable(ctx, p.Source, p.req.Shallow, p.req.Wants)
	if err == nil && len(strays) > 0 {
		var tips []object.ID
		if tips, err = p.repo.tips(ctx); err != nil {
			return nil, err
		}
		strays, err = reach.Unreachable(ctx, p.Source, strays, tips)
	}
	stray := idSet(strays)
	return slices.DeleteFunc(slices.Clone(p.req.Shallow), func(id object.ID) bool { return stray[id] }), err
}

// addBases offers the bases that are at hand. A loose blob may be a cached copy
// of an external one, which a receiver can lack although its history names it.
func (p *planner) addBases(ctx context.Context, bases []reach.Object) error {
	for _, o := range bases {
		if o.Blob && !o.Packed && len(p.chain.ODBs) > 0 {
			continue
		}
		info, err := p.View.Stat(ctx, o.ID)
		if err == nil {
			p.plan.builder.AddBase(info, o.Hint)
		} else if !errors.Is(err, object.ErrNotFound) {
			return err
		}
	}
	return nil
}
