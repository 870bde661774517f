package commitgraph

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/chunkfile"
)

// Commit is what a graph records of a commit.
type Commit struct {
	ID object.ID
	object.CommitLinks
}

// Write writes a layer on base, or a single file if base is nil, and returns
// its checksum. Every parent must be among the commits or in base. Write
// reorders commits, and leaves out repeats and those that base has.
func Write(w io.Writer, f object.Format, base *Graph, commits []Commit) (object.ID, error) {
	slices.SortFunc(commits, func(a, b Commit) int { return a.ID.Compare(b.ID) })
	l := layer{base: base, first: uint32(base.Len()), nodes: make([]node, 0, len(commits))}
	for i := range commits {
		if _, known := base.Find(commits[i].ID); !known && (i == 0 || commits[i].ID != commits[i-1].ID) {
			l.nodes = append(l.nodes, node{Commit: &commits[i]})
		}
	}
	below := base.checksums()
	if len(below) >= maxLayers || len(l.nodes) >= noParent-base.Len() {
		return object.ID{}, errors.New("commit-graph: too many layers or commits")
	}
	if err := l.link(); err != nil {
		return object.ID{}, err
	}
	if err := l.number(); err != nil {
		return object.ID{}, err
	}
	chunks := l.chunks(f)
	if base != nil {
		chunks = append(chunks, chunkfile.Bytes("BASE", concat(below)))
	}
	return chunkfile.Write(w, kind(), f, []byte{byte(len(below))}, chunks)
}

type layer struct {
	base  *Graph
	first uint32
	nodes []node
}

type node struct {
	*Commit
	parents []uint32
	level   uint32 // Zero until known.
	date    uint64 // Corrected.
	entered bool
}

func (n *node) time() uint64 { return uint64(n.Time) & timeMask }

// find returns the position of a commit in this layer or below it.
func (l *layer) find(id object.ID) (pos int, ok bool) {
	if i, ok := sort.Find(len(l.nodes), func(i int) int { return id.Compare(l.nodes[i].ID) }); ok {
		return int(l.first) + i, true
	}
	return l.base.Find(id)
}

// link finds the positions of all parents.
func (l *layer) link() error {
	all := make([]uint32, 0, 2*len(l.nodes))
	for i := range l.nodes {
		n, start := &l.nodes[i], len(all)
		for _, id := range n.Parents {
			pos, ok := l.find(id)
			if !ok {
				return fmt.Errorf("commit-graph: parent %s of %s is not in the graph", id, n.ID)
			}
			all = append(all, uint32(pos))
		}
		n.parents = all[start:]
	}
	return nil
}

// number computes levels and corrected dates, depth first with a stack of its
// own, because history is too deep for recursion.
func (l *layer) number() error {
	var stack []*node
	for i := range l.nodes {
		for stack = append(stack, &l.nodes[i]); len(stack) > 0; {
			n, height := stack[len(stack)-1], len(stack)
			var level uint32
			var date uint64
			for _, pos := range n.parents {
				if pos < l.first {
					level, date = max(level, l.base.Level(int(pos))), max(date, l.base.Generation(int(pos)))
					continue
				}
				p := &l.nodes[pos-l.first]
				switch {
				case p.level != 0:
					level, date = max(level, p.level), max(date, p.date)
				case p.entered:
					return fmt.Errorf("commit-graph: %w: %s is its own ancestor", object.ErrCorrupt, p.ID)
				default:
					stack = append(stack, p)
				}
			}
			n.entered = true
			if len(stack) == height { // No parent is left to number.
				n.level, n.date = level+1, max(date+1, n.time())
				stack = stack[:height-1]
			}
		}
	}
	return nil
}

func (l *layer) chunks(f object.Format) []chunkfile.Chunk {
	be := binary.BigEndian
	var edges, dates, longDates []byte
	parents := make([][2]uint32, len(l.nodes))
	for i, n := range l.nodes {
		parents[i] = [2]uint32{noParent, noParent}
		copy(parents[i][:], n.parents)
		if len(n.parents) > 2 {
			parents[i][1] = highBit | uint32(len(edges)/4)
			for _, p := range n.parents[1:] {
				edges = be.AppendUint32(edges, p)
			}
			edges[len(edges)-4] |= highBit >> 24
		}
		if offset := n.date - n.time(); offset < highBit {
			dates = be.AppendUint32(dates, uint32(offset))
		} else {
			dates = be.AppendUint32(dates, highBit|uint32(len(longDates)/8))
			longDates = be.AppendUint64(longDates, offset)
		}
	}

	chunks := chunkfile.IDChunks(f, len(l.nodes), func(i int) object.ID { return l.nodes[i].ID })
	chunks = append(chunks, chunkfile.Chunk{ID: "CDAT", Rows: len(l.nodes), Width: f.Size() + afterTree, Row: func(b []byte, i int) []byte {
		n := &l.nodes[i]
		b = append(b, n.Tree.Bytes()...)
		b = be.AppendUint32(be.AppendUint32(b, parents[i][0]), parents[i][1])
		return be.AppendUint64(b, uint64(n.level)<<timeBits|n.time())
	}})
	if l.base == nil || l.base.corrected {
		chunks = append(chunks, chunkfile.Bytes("GDA2", dates))
		if longDates != nil {
			chunks = append(chunks, chunkfile.Bytes("GDO2", longDates))
		}
	}
	if edges != nil {
		chunks = append(chunks, chunkfile.Bytes("EDGE", edges))
	}
	return chunks
}
