package reach

import (
	"fmt"
	"math"

	"github.com/gitkeel/gitkeel/internal/commitqueue"
	"github.com/gitkeel/gitkeel/object"
)

// ungraphed is the generation of a commit that the commit-graph lacks. The
// graph holds all ancestors of what it holds, so none of its commits reaches
// such a one.
const ungraphed = math.MaxUint64

// commit is what a walk needs of a commit.
type commit struct {
	n          int
	tree       object.ID
	parents    []int
	time       int64
	generation uint64 // Above that of every ancestor, unless ungraphed.
	buffer     [2]int // Holds most commits' parents.
}

func (s *space) commit(n int, how need) (*commit, error) {
	if err := s.ctx.Err(); err != nil {
		return nil, err
	}
	c := &commit{n: n, generation: ungraphed}
	c.parents = c.buffer[:0]
	pos, graphed := 0, false
	if s.graph != nil {
		if pos, graphed = s.graph.Find(s.id(n)); graphed {
			c.generation = s.graph.Generation(pos)
		}
	}
	// The graph outlives pruned commits, so it is no proof that one exists.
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
	if err := s.links.Parse(s.Format, data); err != nil {
		return fmt.Errorf("commit %s: %w", s.id(c.n), err)
	}
	c.tree, c.time = s.links.Tree, s.links.Time
	for _, id := range s.links.Parents {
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

// tips are the distinct objects that a walk starts from, by type.
type tips struct{ commits, trees, blobs, tags, absent []int }

// peel sorts objects by type, adding what the tags among them point to.
func (s *space) peel(ids []object.ID, how need) (t tips, err error) {
	seen := make(map[int]bool, len(ids))
	for _, id := range ids {
		for n := s.number(id); !seen[n]; {
			seen[n] = true
			if n, err = s.addTip(&t, n, how); err != nil {
				return tips{}, err
			}
		}
	}
	return t, nil
}

// addTip files an object under its type. It returns a tag's target, and
// otherwise n again.
func (s *space) addTip(t *tips, n int, how need) (int, error) {
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	switch typ, err := s.typeOf(n, how); {
	case s.tolerable(err, how):
		t.absent = append(t.absent, n)
	case err != nil:
		return 0, err
	case typ == object.TypeCommit:
		t.commits = append(t.commits, n)
	case typ == object.TypeTree:
		t.trees = append(t.trees, n)
	case typ == object.TypeBlob:
		t.blobs = append(t.blobs, n)
	default:
		data, err := s.read(n, object.TypeTag, how)
		if err != nil {
			return 0, err
		}
		tag, err := object.ParseTag(s.Format, data)
		if err != nil {
			return 0, fmt.Errorf("tag %s: %w", s.id(n), err)
		}
		t.tags = append(t.tags, n)
		return s.number(tag.Target), nil
	}
	return n, nil
}
