// Package commitgraph reads and writes git's commit-graph files, alone or as
// the layers of a chain. A graph holds each commit's tree, parents and time, so
// that a walk of history need not read commit objects.
//
// Besides the sorted ids, a file has these chunks:
//
//	CDAT  per commit: the tree, two parent positions (4 each), and the level
//	      (30 bits) and time (34 bits)
//	EDGE  the parents after the first of commits that have more than two
//	GDA2  per commit: the corrected date, less the time (4)
//	GDO2  those differences that need more than 31 bits (8)
//	BASE  the checksums of the layers below, lowest first
//
// Positions count through the whole chain, from its lowest layer. A commit's
// level is one more than its parents' highest. Its corrected date is its time,
// raised where necessary to be after its parents'.
package commitgraph

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/chunkfile"
)

const (
	noParent = 0x70000000
	// highBit marks a second parent that is a row of EDGE, the last row of a
	// commit in EDGE, and a date that is a row of GDO2.
	highBit = 1 << 31

	timeBits  = 34
	timeMask  = 1<<timeBits - 1
	afterTree = 16 // The bytes that follow the tree in a row of CDAT.
	maxLayers = 256
)

func kind() chunkfile.Kind {
	return chunkfile.Kind{Name: "commit-graph", Signature: "CGPH", MaxVersion: 1, ExtraSize: 1}
}

// Graph is one file together with the layers below it. Its methods read the
// bytes given to [Parse]; if those are mapped, the caller guards against faults.
type Graph struct {
	format object.Format
	file   *chunkfile.File
	base   *Graph
	first  int // The position of this layer's first commit.
	ids    chunkfile.IDs

	commits, edges, dates, longDates []byte

	corrected bool // Every layer has usable corrected dates.
}

// Parse reads a file that lies on base, which is nil for a single file and for
// the first layer of a chain. It keeps data. It checks that every parent
// exists and that history has no cycle, but not the checksum.
func Parse(f object.Format, data []byte, base *Graph) (*Graph, error) {
	file, err := chunkfile.Parse(kind(), f, data)
	if err != nil {
		return nil, err
	}
	below := base.checksums()
	if int(file.Extra[0]) != len(below) || !bytes.Equal(file.Chunk("BASE"), concat(below)) {
		return nil, file.Corrupt("made for other layers than those below it")
	}
	g := &Graph{format: f, file: file, base: base, first: base.Len(), edges: file.Chunk("EDGE"), longDates: file.Chunk("GDO2")}
	if g.ids, err = file.IDs(); err != nil {
		return nil, err
	}
	if g.ids.Len() >= noParent-g.first {
		return nil, file.Corrupt("too many commits")
	}
	if g.commits, err = file.Table("CDAT", g.ids.Len(), f.Size()+afterTree); err != nil {
		return nil, err
	}
	if file.Chunk("GDA2") != nil && (base == nil || base.corrected) {
		if g.dates, err = file.Table("GDA2", g.ids.Len(), 4); err != nil {
			return nil, err
		}
		g.corrected = true
	}
	if err := g.checkOverflow(); err != nil {
		return nil, err
	}
	if err := g.checkParents(); err != nil {
		return nil, err
	}
	return g, nil
}

// checkOverflow checks the tables that hold what does not fit a row.
func (g *Graph) checkOverflow() error {
	for i := range len(g.dates) / 4 {
		if d := chunkfile.Uint32(g.dates, i); d&highBit != 0 && int(d&^highBit) >= len(g.longDates)/8 {
			return g.file.Corrupt("commit %s has its date outside the file", g.ids.ID(i))
		}
	}
	if n := len(g.edges) / 4; n > 0 && chunkfile.Uint32(g.edges, n-1)&highBit == 0 {
		return g.file.Corrupt("a list of parents has no end")
	}
	return nil
}

func (g *Graph) checkParents() error {
	var parents []uint32
	end := g.Len()
	spare := len(g.edges) / 4 // Shared lists would make this loop quadratic.
	for pos := g.first; pos < end; pos++ {
		if second := chunkfile.Uint32(g.row(pos), 1); second&highBit != 0 && int(second&^highBit) >= len(g.edges)/4 {
			return g.file.Corrupt("commit %s has its parents outside the file", g.ID(pos))
		}
		level, generation := g.Level(pos), g.Generation(pos)
		if level == 0 {
			return fmt.Errorf("commit-graph without generation numbers: %w", errors.ErrUnsupported)
		}
		parents = g.AppendParents(parents[:0], pos)
		spare -= max(0, len(parents)-2)
		if spare < 0 {
			return g.file.Corrupt("lists of parents overlap")
		}
		for _, p := range parents {
			if p >= uint32(end) || g.Level(int(p)) >= level {
				return g.file.Corrupt("commit %s has an impossible parent", g.ID(pos))
			}
			// If a time needs more than 34 bits, git computes the corrected date
			// from the whole time but stores only part of it. The dates are then
			// out of order, and the levels are used instead.
			g.corrected = g.corrected && g.Generation(int(p)) < generation
		}
	}
	return nil
}

// Len returns the number of commits in all layers. A nil Graph has none.
func (g *Graph) Len() int {
	if g == nil {
		return 0
	}
	return g.first + g.ids.Len()
}

// Base returns the layers below the top one, or nil.
func (g *Graph) Base() *Graph { return g.base }

// Checksum returns the checksum of the top layer.
func (g *Graph) Checksum() object.ID { return g.file.Checksum() }

// Verify checks every layer against its checksum.
func (g *Graph) Verify() error {
	for ; g != nil; g = g.base {
		if err := g.file.Verify(); err != nil {
			return err
		}
	}
	return nil
}

// Find returns the position of a commit. A nil Graph has none.
func (g *Graph) Find(id object.ID) (pos int, ok bool) {
	for ; g != nil; g = g.base {
		if i, ok := g.ids.Find(id); ok {
			return g.first + i, true
		}
	}
	return 0, false
}

// ID returns the commit at a position.
func (g *Graph) ID(pos int) object.ID {
	g = g.layer(pos)
	return g.ids.ID(pos - g.first)
}

// Tree returns a commit's tree.
func (g *Graph) Tree(pos int) object.ID {
	g = g.layer(pos)
	return g.format.ID(g.commits[(pos-g.first)*(g.format.Size()+afterTree):])
}

// Time returns the low 34 bits of the committer's time, in Unix seconds.
func (g *Graph) Time(pos int) int64 { return int64(chunkfile.Uint64(g.row(pos), 1) & timeMask) }

// Level returns a commit's level: its generation number of version 1.
func (g *Graph) Level(pos int) uint32 { return uint32(chunkfile.Uint64(g.row(pos), 1) >> timeBits) }

// Generation returns a number that is greater than that of each of the
// commit's parents: its corrected date if all layers have those, else its level.
func (g *Graph) Generation(pos int) uint64 {
	if !g.corrected {
		return uint64(g.Level(pos))
	}
	g = g.layer(pos)
	offset := uint64(chunkfile.Uint32(g.dates, pos-g.first))
	if offset&highBit != 0 {
		offset = chunkfile.Uint64(g.longDates, int(offset&^highBit))
	}
	return uint64(g.Time(pos)) + offset
}

// AppendParents appends the positions of a commit's parents.
func (g *Graph) AppendParents(dst []uint32, pos int) []uint32 {
	g = g.layer(pos)
	row := g.row(pos)
	first, second := binary.BigEndian.Uint32(row), binary.BigEndian.Uint32(row[4:])
	switch {
	case first == noParent:
		return dst
	case second == noParent:
		return append(dst, first)
	case second&highBit == 0:
		return append(dst, first, second)
	}
	dst = append(dst, first)
	for i := int(second &^ highBit); ; i++ {
		edge := chunkfile.Uint32(g.edges, i)
		dst = append(dst, edge&^highBit)
		if edge&highBit != 0 {
			return dst
		}
	}
}

func (g *Graph) layer(pos int) *Graph {
	for pos < g.first {
		g = g.base
	}
	return g
}

// row returns what follows the tree in a commit's row of CDAT.
func (g *Graph) row(pos int) []byte {
	g = g.layer(pos)
	end := (pos - g.first + 1) * (g.format.Size() + afterTree)
	return g.commits[end-afterTree : end]
}
