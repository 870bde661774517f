package local

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/object"
)

const (
	minCrowd     = 8       // Fewer packs are as quick to ask one by one.
	maxCrowdPack = 1 << 15 // The objects of a larger pack would take too much memory.
)

// crowd finds objects in the many small packs that pushes leave, with one
// probe. A View may serve a single read, so the table is built only once asking
// the packs in turn has cost about as much as building it will.
type crowd struct {
	first  int          // The packs from here on are the crowd.
	credit atomic.Int64 // How many more packs may be asked in turn.
	table  atomic.Pointer[map[uint64]place]
}

// place is where the first object lies whose id starts a certain way.
type place struct{ pack, pos uint32 }

func prefix(id object.ID) uint64 { return binary.LittleEndian.Uint64(id.Bytes()) }

// gather chooses the crowd. The largest pack stays out, as it has most objects.
func (c *crowd) gather(packs []*Pack) {
	for c.first = len(packs); c.first > 1 && packs[c.first-1].Len() <= maxCrowdPack; c.first-- {
		c.credit.Add(4 * int64(packs[c.first-1].Len()))
	}
	if len(packs)-c.first < minCrowd {
		c.first = len(packs)
	}
}

// Find returns the first pack that has id, and its position there. The caller
// holds a vfs.Guard.
func (v *View) Find(id object.ID) (packNo, pos int, ok bool) {
	c := &v.crowd
	for i, p := range v.Packs[:c.first] {
		if pos, ok := p.Index().Find(id); ok {
			return i, pos, true
		}
	}
	size := int64(len(v.Packs) - c.first)
	if size == 0 {
		return 0, 0, false
	}
	table := c.table.Load()
	if table == nil {
		left := c.credit.Add(-size)
		if left < 0 && left+size >= 0 { // Only the call that uses up the credit builds.
			c.build(v.Packs)
		}
		return v.findFrom(c.first, id)
	}
	at, ok := (*table)[prefix(id)]
	if !ok || v.Packs[at.pack].Index().ID(int(at.pos)) == id {
		return int(at.pack), int(at.pos), ok
	}
	return v.findFrom(c.first, id) // Another id starts the same way.
}

func (c *crowd) build(packs []*Pack) {
	total := 0
	for _, p := range packs[c.first:] {
		total += p.Len()
	}
	table := make(map[uint64]place, total)
	for i := len(packs) - 1; i >= c.first; i-- {
		index := packs[i].Index()
		for pos := range index.Len() {
			table[prefix(index.ID(pos))] = place{uint32(i), uint32(pos)}
		}
	}
	c.table.Store(&table)
}
