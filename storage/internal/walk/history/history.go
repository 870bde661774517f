// Package history answers a forge's questions about commits and trees, with
// git's answers: logs, merge bases, differences, and who last touched what.
//
// A [History] serves one question. It loads each commit once, from the commit-graph
// if it can, as a node that a walk can leave marks on. The walks of commits take
// the newest one from a queue, and pass something on to its parents:
//
//   - paint.go passes on which of two sides reach a commit. That gives merge bases,
//     counts of commits ahead and behind, and the commits that a log excludes.
//   - log.go lists the commits, and given paths, follows only the parents that
//     explain those paths.
//   - last.go passes on the entries of a directory, each until it meets the commit
//     that changed it.
//
// diff.go compares two trees, and needs no commits.
package history

import (
	"context"
	"fmt"
	"math"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
)

// ungraphed is the generation of a commit that the commit-graph lacks. It is the
// highest, because no commit in the graph can descend from such a one.
const ungraphed = math.MaxUint64

// History is the state of one question. It is not safe for concurrent use.
type History struct {
	Format  object.Format
	Graph   *commitgraph.Graph // May be nil.
	Shallow map[object.ID]bool

	// Load returns the read-only content of an object that must have the type.
	Load func(context.Context, object.ID, object.Type) ([]byte, error)

	nodes map[object.ID]*node
}

// node is a commit, with the marks that walks have left on it.
type node struct {
	id, tree   object.ID
	parents    []object.ID
	time       int64
	generation uint64
	marks      mark
}

type mark uint8

const (
	fromLeft    mark = 1 << iota // The first side reaches it.
	fromRight                    // The second side reaches it.
	belowCommon                  // A commit that both reach descends from it.
	queued                       // It is in a painting's queue.
	listed                       // A log has met it.
	excludedTip                  // A log was told to exclude this very commit.
)

// node returns a commit's node, and loads it on first use.
func (h *History) node(ctx context.Context, id object.ID) (*node, error) {
	if n := h.nodes[id]; n != nil {
		return n, nil
	}
	n := &node{id: id, generation: ungraphed}
	if err := h.fill(ctx, n); err != nil {
		return nil, err
	}
	if h.Shallow[id] {
		n.parents = nil
	}
	if h.nodes == nil {
		h.nodes = map[object.ID]*node{}
	}
	h.nodes[id] = n
	return n, ctx.Err()
}

// fill takes a node's links from the commit-graph, or else from the commit itself.
func (h *History) fill(ctx context.Context, n *node) (err error) {
	if g := h.Graph; g != nil {
		defer vfs.Guard().Recover(&err, "commit-graph")
		if pos, ok := g.Find(n.id); ok {
			n.tree, n.time, n.generation = g.Tree(pos), g.Time(pos), g.Generation(pos)
			for _, parent := range g.AppendParents(make([]uint32, 0, 2), pos) {
				n.parents = append(n.parents, g.ID(int(parent)))
			}
			return nil
		}
	}
	data, err := h.Load(ctx, n.id, object.TypeCommit)
	if err != nil {
		return err
	}
	var c object.CommitLinks
	if err := c.Parse(h.Format, data); err != nil {
		return fmt.Errorf("commit %s: %w", n.id, err)
	}
	n.tree, n.parents, n.time = c.Tree, c.Parents, c.Time
	return nil
}
