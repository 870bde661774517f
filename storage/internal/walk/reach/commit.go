package reach

import (
	"fmt"
	"math"

	"github.com/gitkeel/gitkeel/internal/commitqueue"
	"github.com/gitkeel/gitkeel/object"
)

// ungraphed is the generation of a commit that the commit-graph lacks. It is the
// highest, because the graph holds all ancestors of the commits that it holds: no
// commit in the graph can reach a commit outside it.
const ungraphed = math.MaxUint64

// commit is what a walk needs of a commit.
type commit struct {
	n          int
	tree       object.ID
	parents    []int
	time       int64
	generation uint64 // Above that of every ancestor, unless ungraphed.
	buffer     [2]int // Backs parents, which saves most commits an allocation.
}

// commit loads a commit, from the commit-graph if it can.
func (s *space) commit(n int, how need) (*commit, error) {
	if err := s.ctx.Err(); err != nil {
		return nil, err
	}
	c := &commit{n: n, generation: ungraphed}
	c.parents = c.buffer[:0]
	pos, graphed := 0, false
	if s.graph != nil {
		pos, graphed = s.graph.Find(s.id(n))
	}
	if graphed {
		c.generation = s.graph.Generation(pos)
	}
	// The graph still lists commits that have been pruned. Being packed proves that
	// this one exists. Otherwise it has to be read.
	if graphed && n < s.firstUnpacked() {
		s.fillFromGraph(c, pos)
	} else if err := s.fillFromObject(c, how); err != nil {
		return nil, err
	}
	if s.parentless.Has(n) {
		c.parents = nil
	}
	return c, nil
}

func (s *space) fillFromGraph(c *commit, pos int) {
	c.tree, c.time = s.graph.Tree(pos), s.graph.Time(pos)
	for _, parent := range s.graph.AppendParents(make([]uint32, 0, 2), pos) {
		c.parents = append(c.parents, s.number(s.graph.ID(int(parent))))
	}
}

func (s *space) fillFromObject(c *commit, how need) error {
	data, err := s.read(c.n, object.TypeCommit, how)
	if err != nil {
		return err
	}
	if err := s.scratchLinks.Parse(s.Format, data); err != nil {
		return fmt.Errorf("commit %s: %w", s.id(c.n), err)
	}
	c.tree, c.time = s.scratchLinks.Tree, s.scratchLinks.Time
	for _, id := range s.scratchLinks.Parents {
		c.parents = append(c.parents, s.number(id))
	}
	s.work.Commits++
	return nil
}

// queue gives out commits newest first. Children are sure to come before their
// parents only where the commit-graph has them, since clocks can be wrong.
type queue = commitqueue.Queue[*commit]

// Before orders a queue by generation, and then by date.
func (c *commit) Before(other *commit) bool {
	if c.generation != other.generation {
		return c.generation > other.generation
	}
	return c.time > other.time
}
