package reach

import (
	"context"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// maxNearbyCommits is how many commits NewCommits reads on its shortcut, before it
// gives up and paints the history. See fewOnTopOf.
const maxNearbyCommits = 32

// Commit is a commit and what it points to.
type Commit struct {
	ID, Tree object.ID
	Parents  []object.ID // None if the commit is shallow.
}

// NewCommits returns the commits that tips reach and known do not, parents
// before children. It may return a few more, but never too few. Tags are
// peeled. Trees, blobs, and those of known that are absent are ignored.
func NewCommits(ctx context.Context, src Source, tips, known []object.ID) ([]Commit, error) {
	return query(ctx, src, func(s *space) ([]Commit, error) {
		isKnown := setOf(known)
		from, err := s.peel(slices.DeleteFunc(slices.Clone(tips), func(id object.ID) bool { return isKnown[id] }), required)
		if err != nil {
			return nil, err
		}
		found, ok := s.fewOnTopOf(from.commits, isKnown)
		if !ok {
			found, _, err = s.difference(from.commits, known)
			if err != nil {
				return nil, err
			}
		}
		commits := make([]Commit, 0, len(found))
		for _, c := range parentsFirst(found) {
			commits = append(commits, Commit{ID: s.id(c.n), Tree: c.tree, Parents: s.ids(c.parents)})
		}
		return commits, nil
	})
}

// fewOnTopOf is a shortcut for most pushes, which add a few commits right on top
// of known ids. It returns the commits from the tips down to those ids, and reads
// none of the known ones, of which there may be very many. It returns false if it
// finds too many commits, or a path that ends without meeting a known id.
func (s *space) fewOnTopOf(tips []int, known map[object.ID]bool) (found []*commit, ok bool) {
	var seen bitmap.Set
	for todo := slices.Clone(tips); len(todo) > 0; todo = todo[1:] {
		n := todo[0]
		if !seen.Add(n) || known[s.id(n)] {
			continue
		}
		c, err := s.commit(n, optional)
		if err != nil || len(c.parents) == 0 || len(found) == maxNearbyCommits {
			return nil, false
		}
		found = append(found, c)
		todo = append(todo, c.parents...)
	}
	return found, true
}

// difference returns the commits that wants reach and haves do not, and the
// painting that found them.
func (s *space) difference(wants []int, haves []object.ID) (found []*commit, p *painting, err error) {
	theirs, err := s.peel(haves, optional)
	if err != nil {
		return nil, nil, err
	}
	p = &painting{space: s, visit: func(c *commit) { found = append(found, c) }}
	err = p.run(wants, theirs.commits)
	return slices.DeleteFunc(found, func(c *commit) bool { return p.had.Has(c.n) }), p, err
}

// parentsFirst sorts commits so that each comes after its parents. It walks depth
// first, and emits a commit when all of its parents are done.
func parentsFirst(commits []*commit) []*commit {
	unvisited := make(map[int]*commit, len(commits))
	for _, c := range commits {
		unvisited[c.n] = c
	}
	type frame struct {
		c          *commit
		nextParent int
	}
	sorted := make([]*commit, 0, len(commits))
	var stack []frame
	enter := func(n int) {
		if c := unvisited[n]; c != nil {
			delete(unvisited, n)
			stack = append(stack, frame{c: c})
		}
	}
	for _, c := range slices.Backward(commits) {
		enter(c.n)
		for len(stack) > 0 {
			top := &stack[len(stack)-1]
			if top.nextParent == len(top.c.parents) {
				sorted = append(sorted, top.c)
				stack = stack[:len(stack)-1]
				continue
			}
			parent := top.c.parents[top.nextParent]
			top.nextParent++
			enter(parent)
		}
	}
	return sorted
}

// Boundary is where the history of some wants meets that of some haves.
type Boundary struct {
	Edges []object.ID // The commits that the haves reach, and that a new commit or a wanted tag points to.
	Had   []object.ID // The wanted commits that the haves reach.
}

// FindBoundary returns the boundary between wants and haves.
func FindBoundary(ctx context.Context, src Source, wants, haves []object.ID) (Boundary, error) {
	return query(ctx, src, func(s *space) (b Boundary, err error) {
		ours, err := s.peel(wants, required)
		if err != nil {
			return b, err
		}
		found, p, err := s.difference(ours.commits, haves)
		if err != nil {
			return b, err
		}
		excluded := setOf(haves)
		tagged, err := s.peel(slices.DeleteFunc(s.ids(ours.tags), func(id object.ID) bool { return excluded[id] }), required)
		if err != nil {
			return b, err
		}
		pointedTo := tagged.commits
		for _, c := range found {
			pointedTo = append(pointedTo, c.parents...)
		}
		slices.Sort(pointedTo)
		isNew := func(n int) bool { return !p.had.Has(n) }
		b.Edges = s.ids(slices.DeleteFunc(slices.Compact(pointedTo), isNew))
		b.Had = s.ids(slices.DeleteFunc(ours.commits, isNew))
		return b, nil
	})
}
