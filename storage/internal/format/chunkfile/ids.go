package chunkfile

import (
	"bytes"
	"encoding/binary"
	"math"
	"sort"

	"github.com/gitkeel/gitkeel/object"
)

// IDs is a sorted list of object ids. The chunk OIDL holds them, and row b of
// the chunk OIDF counts those whose first byte is at most b.
type IDs struct {
	format      object.Format
	fanout, ids []byte
}

// IDs returns the file's list of ids.
func (f *File) IDs() (IDs, error) {
	fanout, err := f.Table("OIDF", 256, 4)
	if err != nil {
		return IDs{}, err
	}
	var count uint32
	for i := range 256 {
		next := Uint32(fanout, i)
		if next < count || next > math.MaxInt32 {
			return IDs{}, f.Corrupt("fan-out out of order")
		}
		count = next
	}
	ids, err := f.Table("OIDL", int(count), f.format.Size())
	return IDs{f.format, fanout, ids}, err
}

// Len returns the number of ids.
func (t *IDs) Len() int { return int(Uint32(t.fanout, 255)) }

// ID returns the id at a position.
func (t *IDs) ID(pos int) object.ID { return t.format.ID(t.ids[pos*t.format.Size():]) }

// Find returns the position of id.
func (t *IDs) Find(id object.ID) (pos int, ok bool) {
	want, size := id.Bytes(), t.format.Size()
	low, high := 0, int(Uint32(t.fanout, int(want[0])))
	if want[0] > 0 {
		low = int(Uint32(t.fanout, int(want[0])-1))
	}
	prefix := binary.BigEndian.Uint64(want)
	for low < high {
		mid := int(uint(low+high) >> 1)
		row := t.ids[mid*size:][:size]
		switch p := binary.BigEndian.Uint64(row); {
		case p == prefix && bytes.Equal(row, want):
			return mid, true
		case p < prefix, p == prefix && bytes.Compare(row, want) < 0:
			low = mid + 1
		default:
			high = mid
		}
	}
	return 0, false
}

// IDChunks returns the chunks for n ids, which id gives in ascending order.
func IDChunks(f object.Format, n int, id func(pos int) object.ID) []Chunk {
	return []Chunk{
		{"OIDF", 256, 4, func(b []byte, first int) []byte {
			count := sort.Search(n, func(pos int) bool { return int(id(pos).Bytes()[0]) > first })
			return binary.BigEndian.AppendUint32(b, uint32(count))
		}},
		{"OIDL", n, f.Size(), func(b []byte, pos int) []byte { return append(b, id(pos).Bytes()...) }},
	}
}
