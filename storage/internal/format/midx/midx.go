// Package midx reads and writes git's multi-pack-index: one sorted list of the
// objects in several packs, with the pack and offset of each. Package chunkfile
// describes the container.
//
// The header ends with the number of base files (1) and of packs (4). Besides
// the sorted ids there are these chunks, and others that can be ignored:
//
//	PNAM  the name of each pack's index, ended by a NUL
//	OOFF  per object: the number of its pack (4) and its offset there (4)
//	LOFF  offsets of 8 bytes; if it is present, an offset in OOFF with its high
//	      bit set is a row of this
//	RIDX  the position of each object (4), in the order of [Order]
package midx

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sort"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/chunkfile"
)

const largeBit = 1 << 31

// Version 2 differs only in that pack names need not be sorted.
func kind() chunkfile.Kind {
	return chunkfile.Kind{Name: "multi-pack-index", Signature: "MIDX", MaxVersion: 2, ExtraSize: 5}
}

// Index is a multi-pack-index. A position is an object's place in id order.
// Its methods read the bytes given to [Parse]; if those are mapped, the caller
// guards against faults.
type Index struct {
	file           *chunkfile.File
	packs          []string
	ids            chunkfile.IDs
	offsets, large []byte
	order          *Order
}

// Parse reads a multi-pack-index and keeps data. It checks that every number
// is in range, but not the checksum.
func Parse(f object.Format, data []byte) (*Index, error) {
	file, err := chunkfile.Parse(kind(), f, data)
	if err != nil {
		return nil, err
	}
	if file.Extra[0] != 0 || len(file.Chunk("BASE")) > 0 {
		return nil, fmt.Errorf("incremental multi-pack-index: %w", errors.ErrUnsupported)
	}
	m := &Index{file: file, large: file.Chunk("LOFF")}
	if err := m.parseNames(); err != nil {
		return nil, err
	}
	if m.ids, err = file.IDs(); err != nil {
		return nil, err
	}
	if m.offsets, err = file.Table("OOFF", m.Len(), 8); err != nil {
		return nil, err
	}
	for pos := range m.Len() {
		row := chunkfile.Uint64(m.offsets, pos)
		if row>>32 >= uint64(len(m.packs)) {
			return nil, file.Corrupt("object %s is in no listed pack", m.ID(pos))
		}
		if row&largeBit != 0 && m.large != nil {
			if i := int(row & (largeBit - 1)); i >= len(m.large)/8 || chunkfile.Uint64(m.large, i) > math.MaxInt64 {
				return nil, file.Corrupt("object %s has an impossible offset", m.ID(pos))
			}
		}
	}
	if err := m.parseOrder(); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Index) parseNames() error {
	rest := m.file.Chunk("PNAM")
	for range binary.BigEndian.Uint32(m.file.Extra[1:]) {
		file, after, ended := bytes.Cut(rest, []byte{0})
		name, isIndex := strings.CutSuffix(string(file), ".idx")
		if !ended || !isIndex || strings.ContainsAny(name, `/\`) {
			return m.file.Corrupt("invalid pack name %.80q", file)
		}
		m.packs, rest = append(m.packs, name), after
	}
	return nil
}

func (m *Index) parseOrder() error {
	n := m.Len()
	if m.file.Chunk("RIDX") == nil || n == 0 {
		return nil
	}
	positions, err := m.file.Table("RIDX", n, 4)
	if err != nil {
		return err
	}
	for rank := range n {
		if chunkfile.Uint32(positions, rank) >= uint32(n) {
			return m.file.Corrupt("the pack order names no object at %d", rank)
		}
	}
	m.order = &Order{index: m, positions: positions}
	m.order.preferred, _ = m.Locate(m.order.Pos(0))
	return nil
}

// Packs returns the names of the packs, without an extension. The caller must
// not change the slice.
func (m *Index) Packs() []string { return m.packs }

// Len returns the number of objects.
func (m *Index) Len() int { return m.ids.Len() }

// Find returns the position of an object.
func (m *Index) Find(id object.ID) (pos int, ok bool) { return m.ids.Find(id) }

// ID returns the object at a position.
func (m *Index) ID(pos int) object.ID { return m.ids.ID(pos) }

// Locate returns which of [Index.Packs] holds an object, and where.
func (m *Index) Locate(pos int) (pack int, offset int64) {
	row := chunkfile.Uint64(m.offsets, pos)
	if row&largeBit != 0 && m.large != nil {
		return int(row >> 32), int64(chunkfile.Uint64(m.large, int(row&(largeBit-1))))
	}
	return int(row >> 32), int64(uint32(row))
}

// Checksum returns the file's checksum, which names its bitmap.
func (m *Index) Checksum() object.ID { return m.file.Checksum() }

// Verify checks the file against its checksum.
func (m *Index) Verify() error { return m.file.Verify() }

// Order returns the order of the objects in bitmaps, if the file has one.
func (m *Index) Order() (*Order, bool) { return m.order, m.order != nil }

// Order ranks objects as if their packs were one: first the preferred pack,
// which supplies every object that it has, then the others by number, each in
// the order of its offsets.
type Order struct {
	index     *Index
	positions []byte
	preferred int
}

// Preferred returns the number of the preferred pack.
func (o *Order) Preferred() int { return o.preferred }

// Pos returns the position of the object that has a rank.
func (o *Order) Pos(rank int) int { return int(chunkfile.Uint32(o.positions, rank)) }

// Rank returns the rank of the object at a position, by binary search.
func (o *Order) Rank(pos int) int {
	return min(o.search(o.index.Locate(pos)), o.index.Len()-1)
}

// Span returns the ranks of the objects that a pack supplies.
func (o *Order) Span(pack int) (first, end int) {
	first = o.search(pack, 0)
	return first, max(first, o.search(pack, math.MaxInt64))
}

// search returns the first rank that is not before a place.
func (o *Order) search(pack int, offset int64) int {
	want := place{turn(pack, o.preferred), offset}
	return sort.Search(o.index.Len(), func(rank int) bool {
		pack, offset := o.index.Locate(o.Pos(rank))
		return place{turn(pack, o.preferred), offset}.compare(want) >= 0
	})
}

// place is what an [Order] sorts by.
type place struct {
	turn   int
	offset int64
}

// turn returns where a pack comes in an [Order]: the preferred one is first.
func turn(pack, preferred int) int {
	if pack == preferred {
		return -1
	}
	return pack
}

func (p place) compare(q place) int {
	return cmp.Or(cmp.Compare(p.turn, q.turn), cmp.Compare(p.offset, q.offset))
}
