package reach

import (
	"errors"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// ErrNoCommits means that a cut by date or by revision leaves no history.
var ErrNoCommits = errors.New("no commits selected for shallow requests")

// cut is where a receiver's history is to end.
type cut struct {
	boundary []int      // Commits whose parents it does not get.
	inside   bitmap.Set // Commits whose parents it gets.
}

// deepen applies a request's limits on history. The walks must stop both where the
// receiver's history ends now and where it will end, so it makes the commits at
// both ends parentless. If the receiver is to get the parents of one of its shallow
// commits, those parents become wants, and that commit a have.
func (sel *selector) deepen(wants, haves *tips) error {
	theirs, err := sel.peel(sel.req.Shallow, optional)
	if err != nil {
		return err
	}
	c, err := sel.findCut(wants.commits, theirs.commits)
	if err != nil {
		return err
	}
	for _, n := range theirs.commits {
		sel.theirShallow.Add(n)
		if !c.inside.Has(n) {
			continue
		}
		old, err := sel.commit(n, required)
		if err != nil {
			return err
		}
		sel.unshallow = append(sel.unshallow, n)
		wants.commits = append(wants.commits, old.parents...)
		haves.commits = append(haves.commits, n)
	}
	sel.parentless.Or(sel.theirShallow)
	for _, n := range c.boundary {
		sel.parentless.Add(n)
		sel.addShallow(n)
	}
	return nil
}

// addShallow tells the receiver that its history is cut at a commit, unless it knows.
func (sel *selector) addShallow(n int) {
	if sel.theirShallow.Add(n) {
		sel.shallow = append(sel.shallow, n)
	}
}

// findCut returns the cut that the request asks for, which is empty if it asks for
// none. theirs are the commits at which the receiver's history is cut now.
func (sel *selector) findCut(wants, theirs []int) (c cut, err error) {
	req := sel.req
	switch {
	case req.Depth < 0:
		return c, errors.New("depth is negative")
	case req.Depth > 0 && (!req.Since.IsZero() || len(req.Not) > 0):
		return c, errors.New("deepen and deepen-since (or deepen-not) cannot be used together")
	case req.Depth >= math.MaxInt32 && len(sel.Shallow) == 0:
		// The receiver wants all history, and we have it, so there is nothing to walk.
		for _, n := range theirs {
			c.inside.Add(n)
		}
	case req.Depth > 0 && req.Relative:
		from, err := sel.peel(req.RelativeTo, optional)
		if err != nil {
			return c, err
		}
		// The commits that it counts from are not among the added ones, hence the 1.
		return sel.cutByDepth(from.commits, min(req.Depth, math.MaxInt32-1)+1)
	case req.Depth > 0:
		return sel.cutByDepth(wants, req.Depth)
	case !req.Since.IsZero():
		return sel.cutByHistory(wants, req.Since.Unix(), req.Not)
	case len(req.Not) > 0:
		return sel.cutByHistory(wants, math.MinInt64, req.Not)
	}
	return c, nil
}

// cutByDepth keeps the commits whose shortest path from a tip has at most
// depth commits on it.
func (s *space) cutByDepth(tips []int, depth int) (c cut, err error) {
	var seen bitmap.Set
	for level := tips; len(level) > 0; depth-- {
		var next []int
		for _, n := range level {
			if !seen.Add(n) {
				continue
			}
			if depth == 1 || s.parentless.Has(n) {
				c.boundary = append(c.boundary, n)
				continue
			}
			commit, err := s.commit(n, required)
			if err != nil {
				return c, err
			}
			c.inside.Add(n)
			next = append(next, commit.parents...)
		}
		level = next
	}
	return c, nil
}

// cutByHistory walks down from the tips, and keeps the commits that it passes. It
// stops before each commit that is older than since, or that one of not reaches.
func (s *space) cutByHistory(tips []int, since int64, not []object.ID) (c cut, err error) {
	excluded, err := s.peel(not, required)
	if err != nil {
		return c, err
	}
	var kept []*commit
	p := &painting{space: s}
	p.visit = func(c *commit) {
		if c.time < since {
			c.parents = nil // This ends the painting's walk here.
		} else {
			kept = append(kept, c)
		}
	}
	if err := p.run(tips, excluded.commits); err != nil {
		return c, err
	}
	kept = slices.DeleteFunc(kept, func(c *commit) bool { return p.had.Has(c.n) })
	if len(kept) == 0 {
		return c, ErrNoCommits
	}
	var isKept bitmap.Set
	for _, k := range kept {
		isKept.Add(k.n)
	}
	for _, k := range kept {
		if s.parentless.Has(k.n) || slices.ContainsFunc(k.parents, func(n int) bool { return !isKept.Has(n) }) {
			c.boundary = append(c.boundary, k.n)
		} else {
			c.inside.Add(k.n)
		}
	}
	return c, nil
}
