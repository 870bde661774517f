package reach

import (
	"context"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// query runs fn in a new space.
func query[T any](ctx context.Context, src Source, fn func(*space) (T, error)) (result T, err error) {
	defer vfs.Guard().Recover(&err, mapped)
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
		var pair [2]int
		for i, id := range []object.ID{a, b} {
			t, err := s.peel([]object.ID{id}, required)
			if err != nil {
				return false, err
			} else if len(t.commits) == 0 {
				return false, notCommit(id)
			}
			pair[i] = t.commits[0]
		}
		// No path to a leads through an ancestor of a, so those can be left out.
		p := &painting{space: s, visit: func(*commit) {}}
		err := p.run(pair[1:], pair[:1])
		return pair[0] == pair[1] || p.border.Has(pair[0]), err
	})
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
			for _, n := range append(c.parents, n) {
				search.good.Add(n)
			}
		}
		ours, err := s.peel(wants, optional)
		if err != nil {
			return false, err
		}
		for _, n := range ours.commits {
			if ok, err := search.from(n); !ok {
				return false, err
			}
		}
		return true, nil
	})
}

// pathSearch looks depth first for paths to good commits, and remembers them.
type pathSearch struct {
	*space
	good, seen bitmap.Set
	oldest     int64
}

func (p *pathSearch) from(start int) (bool, error) {
	// Each commit of the path keeps only its parents that are still to try.
	path := []*commit{{n: start, parents: []int{start}}}
	for len(path) > 0 {
		top := path[len(path)-1]
		if slices.ContainsFunc(top.parents, p.good.Has) {
			for _, c := range path {
				p.good.Add(c.n)
			}
			return true, nil
		}
		if len(top.parents) == 0 {
			path = path[:len(path)-1]
			continue
		}
		n := top.parents[0]
		if top.parents = top.parents[1:]; !p.seen.Add(n) {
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
		s.partial = true
		from, err := s.peel(tips, required)
		if err != nil {
			return nil, err
		}
		reached, err := s.reached(ids, from)
		if err != nil {
			return nil, err
		}
		return slices.DeleteFunc(ids, func(id object.ID) bool { return reached(s.number(id)) }), nil
	})
}

// reached walks as far as it takes to tell which of ids are reachable.
func (s *space) reached(ids []object.ID, from tips) (func(int) bool, error) {
	var commits []int
	for _, id := range ids {
		n := s.number(id)
		switch t, err := s.typeOf(n, optional); {
		case t == object.TypeCommit:
			commits = append(commits, n)
		case t == object.TypeTag:
		case err != nil && !s.tolerable(err, optional):
			return nil, err
		default: // What is absent may be an external blob.
			return s.everything(from)
		}
	}
	seen, err := s.search(commits, from.commits)
	for _, n := range from.tags {
		seen.Add(n)
	}
	return seen.Has, err
}

// everything finds all that some tips reach.
func (s *space) everything(from tips) (func(int) bool, error) {
	sel := newSelector(s, &Request{})
	sel.hintFrom = math.MaxInt
	err := sel.walk(from, tips{})
	return sel.send.Has, err
}

// Reached walks once, and returns a test of whether tips reach an object. That
// is for [Without], while src.View is held, on one goroutine at a time.
func Reached(ctx context.Context, src Source, tips []object.ID) (func(object.ID) bool, error) {
	return query(ctx, src, func(s *space) (func(object.ID) bool, error) {
		s.partial = true
		from, err := s.peel(tips, required)
		if err != nil {
			return nil, err
		}
		has, err := s.everything(from)
		return func(id object.ID) bool { return has(s.number(id)) }, err
	})
}

// Without returns those of ids that fail a test which reads mapped files.
func Without(ids []object.ID, reached func(object.ID) bool) (_ []object.ID, err error) {
	defer vfs.Guard().Recover(&err, mapped)
	return slices.DeleteFunc(slices.Clone(ids), reached), nil
}

// search returns commits that from reaches, among them all such goals.
func (s *space) search(goals, from []int) (seen bitmap.Set, err error) {
	floor := uint64(ungraphed)
	for _, n := range goals {
		c, err := s.commit(n, required)
		if err != nil {
			return nil, err
		}
		floor = min(floor, c.generation)
	}
	var q queue
	for next := from; ; next = q.Pop().parents {
		for _, n := range next {
			if !seen.Add(n) {
				continue
			}
			c, err := s.commit(n, required)
			if err != nil && !s.tolerable(err, required) {
				return nil, err
			} else if err == nil && c.generation >= floor {
				q.Push(c)
			}
		}
		for len(goals) > 0 && seen.Has(goals[0]) {
			goals = goals[1:]
		}
		if len(goals) == 0 || q.Len() == 0 {
			return seen, nil
		}
	}
}

func setOf(ids []object.ID) map[object.ID]bool {
	set := make(map[object.ID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}
