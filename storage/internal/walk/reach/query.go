package reach

import (
	"context"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// query runs fn in a new space, and turns a fault in a mapped file into an error.
func query[T any](ctx context.Context, src Source, fn func(*space) (T, error)) (result T, err error) {
	defer vfs.Guard().Recover(&err, mappedFiles)
	s, err := newSpace(ctx, src)
	if err != nil {
		return result, err
	}
	return fn(s)
}

// IsAncestor reports whether the commit b is a, or descends from it. Tags are
// peeled. The answer is exact whatever the commits' dates.
func IsAncestor(ctx context.Context, src Source, a, b object.ID) (bool, error) {
	return query(ctx, src, func(s *space) (bool, error) {
		ancestor, err := s.peelToCommit(a)
		if err != nil {
			return false, err
		}
		tip, err := s.peelToCommit(b)
		if err != nil {
			return false, err
		}
		// No path to the ancestor leads through its own ancestors. Painting it as had
		// keeps the walk out of those.
		p := &painting{space: s, visit: func(*commit) {}}
		err = p.run([]int{tip}, []int{ancestor})
		return ancestor == tip || p.visitedParents.Has(ancestor), err
	})
}

func (s *space) peelToCommit(id object.ID) (int, error) {
	t, err := s.peel([]object.ID{id}, required)
	if err != nil {
		return 0, err
	}
	if len(t.commits) == 0 {
		return 0, notCommit(id)
	}
	return t.commits[0], nil
}

// Covered reports whether each commit among wants reaches one of haves or a
// parent of one. It does not look behind the oldest of haves, so wrong clocks
// can turn a yes into a no.
func Covered(ctx context.Context, src Source, wants, haves []object.ID) (bool, error) {
	return query(ctx, src, func(s *space) (bool, error) {
		theirs, err := s.peel(haves, optional)
		if err != nil {
			return false, err
		}
		search := pathSearch{space: s, oldest: math.MaxInt64}
		for _, n := range theirs.commits {
			c, err := s.commit(n, optional)
			if err != nil {
				return false, err
			}
			search.oldest = min(search.oldest, c.time)
			search.leadsToGoal.Add(n)
			for _, parent := range c.parents {
				search.leadsToGoal.Add(parent)
			}
		}
		ours, err := s.peel(wants, optional)
		if err != nil {
			return false, err
		}
		for _, n := range ours.commits {
			found, err := search.from(n)
			if err != nil || !found {
				return false, err
			}
		}
		return true, nil
	})
}

// pathSearch looks depth first for a path from a commit to one of some goals.
// What one search learns shortens the next.
type pathSearch struct {
	*space
	leadsToGoal bitmap.Set // The goals, and the commits of every path that was found.
	seen        bitmap.Set
	oldest      int64 // No path leads through a commit with an earlier date.
}

func (p *pathSearch) from(start int) (bool, error) {
	// Each commit of the path keeps only its parents that are still to try. The
	// first is a stand-in whose only parent is start, so start needs no special case.
	path := []*commit{{n: start, parents: []int{start}}}
	for len(path) > 0 {
		top := path[len(path)-1]
		if slices.ContainsFunc(top.parents, p.leadsToGoal.Has) {
			for _, c := range path {
				p.leadsToGoal.Add(c.n)
			}
			return true, nil
		}
		if len(top.parents) == 0 {
			path = path[:len(path)-1]
			continue
		}
		n := top.parents[0]
		top.parents = top.parents[1:]
		if !p.seen.Add(n) {
			continue
		}
		c, err := p.commit(n, required)
		if err != nil {
			return false, err
		}
		if c.time >= p.oldest {
			path = append(path, c)
		}
	}
	return false, nil
}

// Unreachable returns those of ids that tips do not reach. It is exact, and an
// id need not exist.
func Unreachable(ctx context.Context, src Source, ids, tips []object.ID) ([]object.ID, error) {
	isTip := setOf(tips)
	ids = slices.DeleteFunc(slices.Clone(ids), func(id object.ID) bool { return isTip[id] })
	if len(ids) == 0 {
		return nil, nil
	}
	return query(ctx, src, func(s *space) ([]object.ID, error) {
		s.allowAbsent = true
		from, err := s.peel(tips, required)
		if err != nil {
			return nil, err
		}
		reached, err := s.walkToFind(ids, from)
		if err != nil {
			return nil, err
		}
		return slices.DeleteFunc(ids, func(id object.ID) bool { return reached(s.number(id)) }), nil
	})
}

// walkToFind returns a test of whether some tips reach an object. The test is
// valid only for ids. If all of those are commits or tags, no tree is read.
func (s *space) walkToFind(ids []object.ID, from tips) (func(int) bool, error) {
	var commits []int
	for _, id := range ids {
		n := s.number(id)
		t, err := s.typeOf(n, optional)
		switch {
		case t == object.TypeCommit:
			commits = append(commits, n)
		case t == object.TypeTag:
			// Only the tips' own chains of tags can reach it.
		case err != nil && !s.isHarmlessAbsence(err, optional):
			return nil, err
		default: // A tree, a blob, or an absent object, which may be an external blob.
			return s.walkEverything(from)
		}
	}
	seen, err := s.searchCommits(commits, from.commits)
	for _, n := range from.tags {
		seen.Add(n)
	}
	return seen.Has, err
}

// walkEverything returns a test of whether some tips reach an object of any type.
func (s *space) walkEverything(from tips) (func(int) bool, error) {
	sel := newSelector(s, &Request{})
	sel.firstHinted = math.MaxInt // No pack is built, so no object needs a hint.
	err := sel.walk(from, tips{})
	return sel.send.Has, err
}

// Reached walks once, and returns a test of whether tips reach an object. The test
// reads mapped files, so call it only through [Without], while src.View is held,
// and on one goroutine at a time.
func Reached(ctx context.Context, src Source, tips []object.ID) (func(object.ID) bool, error) {
	return query(ctx, src, func(s *space) (func(object.ID) bool, error) {
		s.allowAbsent = true
		from, err := s.peel(tips, required)
		if err != nil {
			return nil, err
		}
		has, err := s.walkEverything(from)
		return func(id object.ID) bool { return has(s.number(id)) }, err
	})
}

// Without returns those of ids for which reached is false. It turns a fault in a
// mapped file, which a test from [Reached] can meet, into an error.
func Without(ids []object.ID, reached func(object.ID) bool) (_ []object.ID, err error) {
	defer vfs.Guard().Recover(&err, mappedFiles)
	return slices.DeleteFunc(slices.Clone(ids), reached), nil
}

// searchCommits walks down from some commits until it has met all goals, or can
// meet no more. It returns the commits that it met, so a goal is reachable exactly
// if it is in the result.
func (s *space) searchCommits(goals, from []int) (seen bitmap.Set, err error) {
	// A commit of a lower generation than every goal cannot reach one.
	lowest := uint64(ungraphed)
	for _, n := range goals {
		c, err := s.commit(n, required)
		if err != nil {
			return nil, err
		}
		lowest = min(lowest, c.generation)
	}
	var q queue
	next := from
	for {
		for _, n := range next {
			if !seen.Add(n) {
				continue
			}
			c, err := s.commit(n, required)
			if err != nil && !s.isHarmlessAbsence(err, required) {
				return nil, err
			}
			if err == nil && c.generation >= lowest {
				q.Push(c)
			}
		}
		for len(goals) > 0 && seen.Has(goals[0]) {
			goals = goals[1:]
		}
		if len(goals) == 0 || q.Len() == 0 {
			return seen, nil
		}
		next = q.Pop().parents
	}
}

func setOf(ids []object.ID) map[object.ID]bool {
	set := make(map[object.ID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}
