package reach

import (
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// slop is how many more commits a painting looks at once their dates say that
// it is done, in case a few clocks were wrong.
const slop = 8

// painting finds the commits that wants reach and haves do not, by spreading
// both colours down the history, newest first.
//
// A commit is painted "had" only if a have really reaches it, and the walk
// never ends while a wanted commit is queued. So wrong clocks can make the
// answer too large, but never too small.
type painting struct {
	*space

	// visit gets each wanted commit. It may yet turn out to be had.
	visit func(*commit)
	// visitHad, if set, gets each had commit that no bitmap accounts for.
	visitHad func(*commit)
	// The covers, if set, take over wherever a commit has a bitmap.
	wantCover, hadCover *cover

	wanted, had bitmap.Set
	border      bitmap.Set // The parents of visited commits.

	queue   queue
	queued  bitmap.Set
	pending int     // Queued commits that are not had.
	last    *commit // The latest visited.
}

func (p *painting) run(wants, haves []int) error {
	for _, n := range haves {
		if err := p.have(n); err != nil {
			return err
		}
	}
	for _, n := range wants {
		if err := p.want(n); err != nil {
			return err
		}
	}
	for spare := slop; p.queue.Len() > 0; {
		if !p.settled() {
			spare = slop
		} else if spare--; spare < 0 {
			break
		}
		if err := p.step(p.queue.Pop()); err != nil {
			return err
		}
	}
	return nil
}

// settled reports whether nothing in the queue should change the answer.
func (p *painting) settled() bool {
	next := p.queue.Peek()
	switch {
	case p.pending > 0 || p.wantCover.used(): // A bitmap reaches down to the roots.
		return false
	case p.last == nil:
		return true
	case next.generation != ungraphed:
		return next.generation <= p.last.generation
	}
	return next.time < p.last.time
}

func (p *painting) step(c *commit) error {
	p.queued.Remove(c.n)
	if !p.had.Has(c.n) {
		p.pending--
	}
	spread := p.want
	switch {
	case p.hadCover.has(c.n):
		return nil
	case p.had.Has(c.n):
		if p.hadCover.take(c.n) {
			return nil
		} else if p.visitHad != nil {
			p.visitHad(c)
		}
		spread = p.have
	case p.wantCover.has(c.n) || p.wantCover.take(c.n):
		return nil
	default:
		p.visit(c)
		p.last = c
		for _, parent := range c.parents {
			p.border.Add(parent)
		}
	}
	for _, parent := range c.parents {
		if err := spread(parent); err != nil {
			return err
		}
	}
	return nil
}

func (p *painting) want(n int) error {
	if p.isHad(n) || !p.wanted.Add(n) || p.wantCover.has(n) {
		return nil
	}
	return p.enqueue(n, required)
}

func (p *painting) have(n int) error {
	switch {
	case !p.had.Add(n):
	case p.queued.Has(n):
		p.pending--
	case !p.hadCover.has(n):
		return p.enqueue(n, optional)
	}
	return nil
}

func (p *painting) enqueue(n int, how need) error {
	c, err := p.commit(n, how)
	if err == nil {
		p.queue.Push(c)
		p.queued.Add(n)
		if how == required {
			p.pending++
		}
	} else if p.tolerable(err, how) {
		return nil
	}
	return err
}

func (p *painting) isHad(n int) bool { return p.had.Has(n) || p.hadCover.has(n) }

// edges returns the had commits that are parents of visited ones.
func (p *painting) edges() (edges []int) {
	if len(p.had) == 0 {
		return nil
	}
	for n := range p.border.From(0) {
		if p.isHad(n) {
			edges = append(edges, n)
		}
	}
	return edges
}
