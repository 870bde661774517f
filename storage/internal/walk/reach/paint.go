package reach

import (
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// commitsPastTheEnd is how many more commits a painting looks at once their dates
// say that it is done, in case a few clocks were wrong.
const commitsPastTheEnd = 8

// painting finds the commits that the wants reach and the haves do not. It paints
// the wants "wanted" and the haves "had". Then it takes the newest commit from a
// queue, and passes its paint on to its parents. Had paints over wanted.
//
// A commit is painted had only if a have really reaches it, and the walk never
// ends while a wanted commit is queued. So wrong clocks can make the answer too
// large, but never too small.
type painting struct {
	*space

	// visit gets each wanted commit. The commit may still be painted had later.
	visit func(*commit)
	// visitHad, if set, gets each had commit that is not in hadCover.
	visitHad func(*commit)

	// If a side has a cover, its walk stops at each commit that has a bitmap, and
	// adds that bitmap to the cover.
	wantCover, hadCover *cover

	wanted, had    bitmap.Set
	visitedParents bitmap.Set // The parents of the commits that visit got.
	lastVisited    *commit

	queue        queue
	queued       bitmap.Set
	queuedWanted int // How many of the queued commits are not had.
}

func (p *painting) run(wants, haves []int) error {
	for _, n := range haves {
		if err := p.paintHad(n); err != nil {
			return err
		}
	}
	for _, n := range wants {
		if err := p.paintWanted(n); err != nil {
			return err
		}
	}
	spare := commitsPastTheEnd
	for p.queue.Len() > 0 {
		if p.settled() {
			spare--
		} else {
			spare = commitsPastTheEnd
		}
		if spare < 0 {
			break
		}
		if err := p.step(p.queue.Pop()); err != nil {
			return err
		}
	}
	return nil
}

// settled reports whether the walk could stop: all queued commits are had, and
// they are too old to reach a commit that has been visited.
func (p *painting) settled() bool {
	if p.queuedWanted > 0 {
		return false
	}
	if p.wantCover.hasAny() {
		return false // A wanted bitmap reaches down to the roots, so no commit is too old.
	}
	if p.lastVisited == nil {
		return true
	}
	next := p.queue.Peek()
	if next.generation != ungraphed {
		return next.generation <= p.lastVisited.generation
	}
	return next.time < p.lastVisited.time
}

// step handles a commit that has just left the queue.
func (p *painting) step(c *commit) error {
	p.queued.Remove(c.n)
	if p.had.Has(c.n) {
		return p.stepHad(c)
	}
	p.queuedWanted--
	return p.stepWanted(c)
}

func (p *painting) stepHad(c *commit) error {
	if p.hadCover.has(c.n) || p.hadCover.addBitmapOf(c.n) {
		return nil
	}
	if p.visitHad != nil {
		p.visitHad(c)
	}
	for _, parent := range c.parents {
		if err := p.paintHad(parent); err != nil {
			return err
		}
	}
	return nil
}

func (p *painting) stepWanted(c *commit) error {
	if p.hadCover.has(c.n) || p.wantCover.has(c.n) || p.wantCover.addBitmapOf(c.n) {
		return nil
	}
	p.visit(c)
	p.lastVisited = c
	for _, parent := range c.parents {
		p.visitedParents.Add(parent)
		if err := p.paintWanted(parent); err != nil {
			return err
		}
	}
	return nil
}

// paintWanted paints and queues a commit, unless it has been painted or is in a cover.
func (p *painting) paintWanted(n int) error {
	if p.isHad(n) {
		return nil
	}
	isNew := p.wanted.Add(n)
	if !isNew || p.wantCover.has(n) {
		return nil
	}
	return p.enqueue(n, required)
}

// paintHad paints a commit, and sees to it that its ancestors will be painted too.
func (p *painting) paintHad(n int) error {
	isNew := p.had.Add(n)
	if !isNew {
		return nil
	}
	if p.queued.Has(n) {
		p.queuedWanted-- // It stays queued, but as a had commit.
		return nil
	}
	if p.hadCover.has(n) {
		return nil
	}
	return p.enqueue(n, optional)
}

// enqueue loads and queues a commit. A wanted one is required, and a had one optional.
func (p *painting) enqueue(n int, how need) error {
	c, err := p.commit(n, how)
	if err != nil {
		if p.isHarmlessAbsence(err, how) {
			return nil
		}
		return err
	}
	p.queue.Push(c)
	p.queued.Add(n)
	if how == required {
		p.queuedWanted++
	}
	return nil
}

func (p *painting) isHad(n int) bool { return p.had.Has(n) || p.hadCover.has(n) }

// edges returns the commits where the two histories meet: the had commits that
// are parents of visited ones.
func (p *painting) edges() (edges []int) {
	if len(p.had) == 0 {
		return nil
	}
	for n := range p.visitedParents.From(0) {
		if p.isHad(n) {
			edges = append(edges, n)
		}
	}
	return edges
}
