package reach

import (
	"context"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// nearby is how many commits NewCommits reads in the hope of meeting known
// ids on every side, which spares it reading any of those.
const nearby = 32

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
		found, ok := s.onTopOf(from.commits, isKnown)
		if !ok {
			if found, _, err = s.difference(from.commits, known); err != nil {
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

// onTopOf returns the commits from some tips down to known ids, if they are
// few and no path misses those ids, as in most pushes.
func (s *space) onTopOf(tips []int, known map[object.ID]bool) (found []*commit, ok bool) {
	var seen bitmap.Set
	for todo := slices.Clone(tips); len(todo) > 0; todo = todo[1:] {
		if n := todo[0]; seen.Add(n) && !known[s.id(n)] {
			c, err := s.commit(n, optional)
			if err != nil || len(c.parents) == 0 || len(found) == nearby {
				return nil, false
			}
			found, todo = append(found, c), append(todo, c.parents...)
		}
	}
	return found, true
}

// difference returns the commits that wants reach and haves do not.
func (s *space) difference(wants []int, haves []object.ID) (found []*commit, p *painting, err error) {
	theirs, err := s.peel(haves, optional)
	if err != nil {
		return nil, nil, err
	}
	p = &painting{space: s, visit: func(c *commit) { found = append(found, c) }}
	err = p.run(wants, theirs.commits)
	return slices.DeleteFunc(found, func(c *commit) bool { return p.had.Has(c.n) }), p, err
}

// parentsFirst sorts commits topologically.
func parentsFirst(commits []*commit) []*commit {
	waiting := make(map[int]*commit, len(commits))
	for _, c := range commits {
		waiting[c.n] = c
	}
	type frame struct {
		c    *commit
		next int
	}
	sorted := make([]*commit, 0, len(commits))
	var stack []frame
	enter := func(n int) {
		if c := waiting[n]; c != nil {
			delete(waiting, n)
			stack = append(stack, frame{c: c})
		}
	}
	for _, c := range slices.Backward(commits) {
		for enter(c.n); len(stack) > 0; {
			if top := &stack[len(stack)-1]; top.next < len(top.c.parents) {
				top.next++
				enter(top.c.parents[top.next-1])
			} else {
				sorted, stack = append(sorted, top.c), stack[:len(stack)-1]
			}
		}
	}
	return sorted
}

// Boundary is where the history of some wants meets that of some haves.
type Boundary struct {
	Edges []object.ID // Commits of the haves' that a wanted commit or tag points to.
	Had   []object.ID // The wants that are commits of the haves'.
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
		pointed := tagged.commits
		for _, c := range found {
			pointed = append(pointed, c.parents...)
		}
		slices.Sort(pointed)
		isNew := func(n int) bool { return !p.had.Has(n) }
		b.Edges = s.ids(slices.DeleteFunc(slices.Compact(pointed), isNew))
		b.Had = s.ids(slices.DeleteFunc(ours.commits, isNew))
		return b, nil
	})
}
