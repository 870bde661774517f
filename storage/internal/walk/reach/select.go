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

// maxCoveredHints bounds the memory spent on hints for objects that bitmaps select.
// With more objects of a type than this, they get none. In so large a pack, the
// few objects that need a new delta hardly count.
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
	Budget   *patterncost.Budget // Limits the work of matching those patterns.

	Tags     []refs.Ref
	Exclude  []object.ID
	Thin     bool
	Progress func(found int)
}

// selector is the state of one selection.
type selector struct {
	*space
	req *Request

	// What goes into the pack.
	send  bitmap.Set
	blobs bitmap.Set // Those of send that are blobs.
	named bitmap.Set // The wants and what they peel to, which no filter removes.
	found int        // How many objects the walks have met, for Progress.

	// The paths of the objects in send, for finding deltas.
	hints       []numberedHint
	firstHinted int // Objects with lower numbers get no hint.

	// What the receiver is known to have. It may have more.
	had      bitmap.Set
	hadCover *cover
	edges    []*commit // Its commits next to the wanted ones. Their trees hold likely delta bases.

	// The commits at which the receiver's history is cut, and the changes to tell it of.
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
		// A whole history can reuse the deltas of the first pack as they are, so the
		// objects in that pack need no hints.
		wholeHistory := len(haves.commits) == 0 && len(sel.parentless) == 0 && !req.Filter.byPath()
		if wholeHistory && len(s.orders) > 0 {
			sel.firstHinted = s.starts[1]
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
		s.allowAbsent = partial
		sel := newSelector(s, &Request{})
		from, err := s.peel(roots, required)
		if err != nil {
			return nil, err
		}
		if err := sel.walk(from, tips{}); err != nil {
			return nil, err
		}
		return sel.finish()
	})
}

// painted holds the commits that a painting walked, because no bitmap covered them.
// Their trees are still to be read.
type painted struct {
	wanted      []uint32
	wantedTrees []uint32  // The tree of each commit in wanted.
	had         []*commit // Kept only if the wanted side uses bitmaps.
}

// walk fills sel.send with what the wants reach and the receiver is not known to have.
func (sel *selector) walk(wants, haves tips) error {
	var walked painted
	p := sel.newPainting(wants, &walked)

	// Only a few walks of a whole history run at once.
	wholeHistory := len(wants.commits) > 0 && len(haves.commits) == 0 && len(sel.parentless) == 0
	if wholeHistory && p.wantCover == nil {
		done, err := sel.View.TakeTurn(sel.ctx)
		if err != nil {
			return err
		}
		defer done()
	}

	// Find the wanted commits, and then what the receiver has next to them.
	if err := p.run(wants.commits, haves.commits); err != nil {
		return err
	}
	if err := sel.markHad(p, haves, walked.had); err != nil {
		return err
	}

	// Add the commits that did not turn out to be had after their visit.
	roots := walked.wantedTrees[:0]
	for i, n := range walked.wanted {
		if !sel.isHad(int(n)) {
			sel.addCommit(int(n))
			roots = append(roots, walked.wantedTrees[i])
		}
	}

	// Add what the bitmaps list, and read trees only for the rest.
	if p.wantCover.hasAny() {
		sel.addCovered(p.wantCover)
	}
	if err := sel.addTrees(roots, wants.trees, p.wantCover); err != nil {
		return err
	}
	sel.addNamed(wants)
	return nil
}

// newPainting returns a painting that records its commits in walked, and uses
// bitmaps as far as the request allows.
func (sel *selector) newPainting(wants tips, walked *painted) *painting {
	p := &painting{space: sel.space}
	p.visit = func(c *commit) {
		walked.wanted = append(walked.wanted, uint32(c.n))
		walked.wantedTrees = append(walked.wantedTrees, uint32(sel.number(c.tree)))
		sel.countFound()
	}
	// A bitmap lists a whole history, so neither side can use one if history is cut.
	if len(sel.parentless) > 0 || len(wants.commits) == 0 {
		return p
	}
	p.hadCover = sel.newCover()

	// A bitmap has no paths, so the wanted side cannot use one with a filter by path.
	if p.hadCover == nil || sel.req.Filter.byPath() {
		return p
	}
	p.wantCover = new(*p.hadCover) // A second empty cover.
	p.visitHad = func(c *commit) { walked.had = append(walked.had, c) }
	return p
}

func (sel *selector) isHad(n int) bool { return sel.had.Has(n) || sel.hadCover.has(n) }

// markHad sets sel.had, sel.hadCover and sel.edges. The painting has found the
// receiver's commits, and markHad adds trees and blobs. Reading all of its trees
// would cost too much, so it reads those most likely to share objects with the
// wanted ones.
func (sel *selector) markHad(p *painting, haves tips, walkedHad []*commit) error {
	// These are the trees of the commits where the two histories meet.
	edges := p.edges()
	if len(sel.parentless) > 0 {
		edges = append(edges, haves.commits...) // Cut histories may not meet at all.
	}
	var roots []uint32
	for _, n := range edges {
		c, err := sel.commit(n, optional)
		if sel.isHarmlessAbsence(err, optional) {
			continue
		}
		if err != nil {
			return err
		}
		sel.edges = append(sel.edges, c)
		covered := p.hadCover.has(n) || p.hadCover.addBitmapOf(n)
		if !covered {
			roots = append(roots, uint32(sel.number(c.tree)))
		}
	}

	// A wanted bitmap may include had commits. Their objects must be taken out of it.
	for _, c := range walkedHad {
		if p.wantCover.has(c.n) {
			roots = append(roots, uint32(sel.number(c.tree)))
		}
	}

	// The receiver may also have named objects that are not commits.
	for _, n := range slices.Concat(haves.tags, haves.blobs) {
		p.had.Add(n)
	}
	for _, n := range haves.trees {
		roots = append(roots, uint32(n))
	}

	if !sel.needsTrees() {
		roots = nil
	}
	w := &treeWalk{space: sel.space, how: optional, seen: p.had, skip: p.hadCover.has, noBlobs: !sel.req.Filter.keeps(object.TypeBlob)}
	err := w.run(roots, nil)
	sel.had = w.seen
	sel.hadCover = p.hadCover
	return err
}

// needsTrees reports whether the filter keeps anything that only trees lead to.
func (sel *selector) needsTrees() bool {
	return sel.req.Filter.keeps(object.TypeTree) || sel.req.Filter.keeps(object.TypeBlob)
}

// addCommit adds a wanted commit. If history is cut there, the receiver is told.
func (sel *selector) addCommit(n int) {
	if sel.parentless.Has(n) {
		sel.addShallow(n)
	}
	if sel.req.Filter.keeps(object.TypeCommit) {
		sel.send.Add(n)
	}
}

// addCovered adds the objects of the wanted bitmaps, except those that are had or
// whose type the filter drops.
func (sel *selector) addCovered(c *cover) {
	for t := object.TypeCommit; t <= object.TypeBlob; t++ {
		if !sel.req.Filter.keeps(t) {
			continue
		}
		bits := c.without(sel.hadCover, t)
		if t != object.TypeCommit && sel.firstHinted == 0 && bits.Count() <= maxCoveredHints {
			sel.hints = c.appendHints(sel.hints, bits)
		}
		numbers := c.numbers(bits)
		numbers.AndNot(sel.had)
		sel.send.Or(numbers)
		if t == object.TypeBlob {
			sel.blobs.Or(numbers)
		}
	}
}

// addTrees walks the trees of the wanted commits, and the trees that are wants
// themselves. It adds what the filter keeps, and does not enter what is had or
// already covered.
func (sel *selector) addTrees(roots []uint32, tipTrees []int, covered *cover) error {
	if !sel.needsTrees() {
		return nil
	}
	filter := &sel.req.Filter
	w := &treeWalk{space: sel.space, how: required, levels: filter.levels, noBlobs: !filter.keeps(object.TypeBlob)}
	if len(sel.req.Patterns) > 0 && !w.noBlobs {
		w.sparse = newScopes(newScope(sel.req.Patterns))
		w.queuedInScope = map[[2]uint32]struct{}{}
		w.budget = sel.req.Budget
	}
	w.skip = func(n int) bool { return sel.isHad(n) || covered.has(n) }
	w.visit = func(n int, t object.Type, at path) {
		if !filter.keeps(t) {
			return
		}
		sel.send.Add(n)
		if t == object.TypeBlob {
			sel.blobs.Add(n)
		}
		if n >= sel.firstHinted {
			sel.hints = append(sel.hints, numberedHint{n, at.hint})
		}
		sel.countFound()
	}
	return w.run(roots, tipTrees)
}

// addNamed adds the wants themselves, whatever the filter says. A wanted commit or
// tag is left out if it is had. A wanted tree or blob never is, because a partial
// clone asks by id for objects that its own haves reach.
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

// countFound counts one more object, and reports progress now and then.
func (sel *selector) countFound() {
	sel.found++
	if sel.found%4096 == 0 && sel.req.Progress != nil {
		sel.req.Progress(sel.found)
	}
}
