package reach

import (
	"context"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/odb/patterncost"
)

// maxCoveredHints bounds the memory spent on hints for what bitmaps select. In
// a larger pack, the few objects that need a new delta hardly count.
const maxCoveredHints = 1 << 15

// Request says which objects a receiver needs. The fields are those of
// storage.PackRequest.
type Request struct {
	Wants, Haves []object.ID
	Shallow      []object.ID

	Depth      int
	Relative   bool
	RelativeTo []object.ID // Those of Shallow that a relative Depth counts from.
	Since      time.Time
	Not        []object.ID

	Filter   Filter
	Patterns [][]byte            // The content of the blobs in Filter.Sparse.
	Budget   *patterncost.Budget // For matching them.

	Tags     []refs.Ref
	Exclude  []object.ID
	Thin     bool
	Progress func(found int)
}

// selector is the state of one selection.
type selector struct {
	*space
	req *Request

	send     bitmap.Set
	named    bitmap.Set // The wants and what they peel to, which no filter touches.
	blobs    bitmap.Set // Those of send that are blobs.
	hints    []hinted
	hintFrom int // Objects with lower numbers get no hint.
	found    int

	had      bitmap.Set // What the receiver has besides hadCover. It may have more.
	hadCover *cover
	edges    []*commit // Commits that it has, whose trees are likely bases.

	theirShallow       bitmap.Set
	shallow, unshallow []int
}

func newSelector(s *space, req *Request) *selector { return &selector{space: s, req: req} }

// Select chooses the objects for a request. The result is valid for as long
// as the View is.
func Select(ctx context.Context, src Source, req *Request) (*Selection, error) {
	return query(ctx, src, func(s *space) (*Selection, error) {
		sel := newSelector(s, req)
		wants, err := s.peel(req.Wants, required)
		if err != nil {
			return nil, err
		}
		haves, err := s.peel(req.Haves, optional)
		if err != nil {
			return nil, err
		}
		if err := sel.deepen(&wants, &haves); err != nil {
			return nil, err
		}
		if len(haves.commits) == 0 && len(sel.parentless) == 0 && !req.Filter.byPath() && len(s.orders) > 0 {
			sel.hintFrom = s.starts[1] // A whole history: the main pack's deltas will do.
		}
		if err := sel.walk(wants, haves); err != nil {
			return nil, err
		}
		return sel.finish()
	})
}

// Reachable returns all that roots reach, with a hint for every object that no
// bitmap covers. If partial, absent commits and trees are listed as unpacked
// instead of being an error. Unpacked blobs are never checked.
func Reachable(ctx context.Context, src Source, roots []object.ID, partial bool) (*Selection, error) {
	return query(ctx, src, func(s *space) (*Selection, error) {
		s.partial = partial
		sel := newSelector(s, &Request{})
		from, err := s.peel(roots, required)
		if err == nil {
			err = sel.walk(from, tips{})
		}
		if err != nil {
			return nil, err
		}
		return sel.finish()
	})
}

// painted is what a painting leaves for the walks of trees.
type painted struct {
	commits, roots []uint32  // The wanted commits that no bitmap covers, and their trees.
	had            []*commit // Likewise the had ones, if there are bitmaps.
}

func (sel *selector) walk(wants, haves tips) error {
	p := &painting{space: sel.space}
	var found painted
	p.visit = func(c *commit) {
		found.commits, found.roots = append(found.commits, uint32(c.n)), append(found.roots, uint32(sel.number(c.tree)))
		sel.count()
	}
	// A bitmap knows nothing of where a history is cut, or of paths.
	if len(sel.parentless) == 0 && len(wants.commits) > 0 {
		if p.hadCover = sel.newCover(); p.hadCover != nil && !sel.req.Filter.byPath() {
			p.wantCover = new(*p.hadCover)
			p.visitHad = func(c *commit) { found.had = append(found.had, c) }
		}
	}
	if p.wantCover == nil && len(haves.commits)+len(sel.parentless) == 0 && len(wants.commits) > 0 {
		done, err := sel.View.TakeTurn(sel.ctx)
		if err != nil {
			return err
		}
		defer done()
	}
	if err := p.run(wants.commits, haves.commits); err != nil {
		return err
	}
	if err := sel.markHad(p, haves, found.had); err != nil {
		return err
	}
	roots := found.roots[:0]
	for i, n := range found.commits {
		if !sel.isHad(int(n)) {
			sel.addCommit(int(n))
			roots = append(roots, found.roots[i])
		}
	}
	if p.wantCover.used() {
		sel.addCovered(p.wantCover)
	}
	if err := sel.addTrees(roots, wants.trees, p.wantCover); err != nil {
		return err
	}
	sel.addNamed(wants)
	return nil
}

func (sel *selector) isHad(n int) bool { return sel.had.Has(n) || sel.hadCover.has(n) }

// markHad adds to the commits that the receiver has the trees that are most
// likely to share objects with those it wants.
func (sel *selector) markHad(p *painting, haves tips, walked []*commit) error {
	edges := p.edges()
	if len(sel.parentless) > 0 {
		edges = append(edges, haves.commits...) // The two histories may not meet.
	}
	var roots []uint32
	for _, n := range edges {
		c, err := sel.commit(n, optional)
		if sel.tolerable(err, optional) {
			continue
		} else if err != nil {
			return err
		}
		if sel.edges = append(sel.edges, c); !p.hadCover.has(n) && !p.hadCover.take(n) {
			roots = append(roots, uint32(sel.number(c.tree)))
		}
	}
	for _, c := range walked {
		if p.wantCover.has(c.n) {
			roots = append(roots, uint32(sel.number(c.tree)))
		}
	}
	for _, n := range slices.Concat(haves.tags, haves.blobs) {
		p.had.Add(n)
	}
	for _, n := range haves.trees {
		roots = append(roots, uint32(n))
	}
	w := &treeWalk{space: sel.space, how: optional, seen: p.had, skip: p.hadCover.has, noBlobs: !sel.req.Filter.keeps(object.TypeBlob)}
	if !sel.needsTrees() {
		roots = nil
	}
	err := w.run(roots, nil)
	sel.had, sel.hadCover = w.seen, p.hadCover
	return err
}

func (sel *selector) needsTrees() bool {
	return sel.req.Filter.keeps(object.TypeTree) || sel.req.Filter.keeps(object.TypeBlob)
}

func (sel *selector) addCommit(n int) {
	if sel.parentless.Has(n) {
		sel.addShallow(n)
	}
	if sel.req.Filter.keeps(object.TypeCommit) {
		sel.send.Add(n)
	}
}

func (sel *selector) addCovered(c *cover) {
	for t := object.TypeCommit; t <= object.TypeBlob; t++ {
		if !sel.req.Filter.keeps(t) {
			continue
		}
		bits := c.without(sel.hadCover, t)
		if t != object.TypeCommit && sel.hintFrom == 0 && bits.Count() <= maxCoveredHints {
			sel.hints = c.appendHints(sel.hints, bits)
		}
		numbers := c.numbers(bits)
		numbers.AndNot(sel.had)
		if sel.send.Or(numbers); t == object.TypeBlob {
			sel.blobs.Or(numbers)
		}
	}
}

func (sel *selector) addTrees(roots []uint32, loose []int, covered *cover) error {
	if !sel.needsTrees() {
		return nil
	}
	filter := &sel.req.Filter
	w := &treeWalk{space: sel.space, how: required, levels: filter.levels, noBlobs: !filter.keeps(object.TypeBlob)}
	if len(sel.req.Patterns) > 0 && !w.noBlobs {
		w.sparse, w.scoped = newScopes(newScope(sel.req.Patterns)), map[[2]uint32]struct{}{}
		w.budget = sel.req.Budget
	}
	w.skip = func(n int) bool { return sel.isHad(n) || covered.has(n) }
	w.visit = func(n int, t object.Type, at path) {
		if !filter.keeps(t) {
			return
		}
		if sel.send.Add(n); t == object.TypeBlob {
			sel.blobs.Add(n)
		}
		if n >= sel.hintFrom {
			sel.hints = append(sel.hints, hinted{n, at.hint})
		}
		sel.count()
	}
	return w.run(roots, loose)
}

// addNamed adds the wants themselves. A partial clone asks by id for a tree or
// blob that its haves reach, so only commits and tags count as had.
func (sel *selector) addNamed(wants tips) {
	for _, n := range slices.Concat(wants.commits, wants.tags) {
		if !sel.isHad(n) {
			sel.named.Add(n)
		}
	}
	for _, n := range slices.Concat(wants.trees, wants.blobs) {
		sel.named.Add(n)
	}
	for _, n := range wants.blobs {
		sel.blobs.Add(n)
	}
	sel.send.Or(sel.named)
}

func (sel *selector) count() {
	if sel.found++; sel.found%4096 == 0 && sel.req.Progress != nil {
		sel.req.Progress(sel.found)
	}
}
