package pack

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"io"
	"math/bits"
	"slices"

	"github.com/gitkeel/gitkeel/object"
)

// indexEntry is what an index says about an object.
type indexEntry struct {
	offset int64
	crc    uint32
	id     object.ID
}

// listing is a pack's entries, ready to be written as an index.
type listing struct {
	format  object.Format
	entries []indexEntry // By rank.
	ranks   []uint32     // By position.
}

// newListing sorts entries, which are in pack order, by id. The copies of a
// duplicate stay in pack order, as they do in git's index.
func newListing(f object.Format, entries []indexEntry) *listing {
	// Ids are spread evenly, so dealing them out by their first bits leaves
	// only a few to sort in each bucket.
	width := max(bits.Len(uint(len(entries)))-1, 0)
	bucket := func(e *indexEntry) uint64 { return binary.BigEndian.Uint64(e.id.Bytes()) >> (64 - width) }
	next := make([]uint32, 1<<width+1)
	for i := range entries {
		next[bucket(&entries[i])+1]++
	}
	for b := 1; b < len(next); b++ {
		next[b] += next[b-1]
	}
	ranks := make([]uint32, len(entries))
	for i := range entries {
		b := bucket(&entries[i])
		ranks[next[b]] = uint32(i)
		next[b]++
	}
	start := uint32(0)
	for _, end := range next {
		slices.SortFunc(ranks[start:end], func(a, b uint32) int {
			return cmp.Or(entries[a].id.Compare(entries[b].id), cmp.Compare(a, b))
		})
		start = end
	}
	return &listing{f, entries, ranks}
}

// writeIndex writes an index of version 2.
func (l *listing) writeIndex(w io.Writer, checksum object.ID) error {
	return l.writeSummed(w, checksum, func(b *bufio.Writer) {
		_, _ = b.WriteString(indexMagic)
		put32(b, 2)
		var counts [256]uint32
		for i := range l.entries {
			counts[l.entries[i].id.Bytes()[0]]++
		}
		total := uint32(0)
		for _, n := range counts {
			total += n
			put32(b, total)
		}
		for _, rank := range l.ranks {
			_, _ = b.Write(append(b.AvailableBuffer(), l.entries[rank].id.Bytes()...))
		}
		for _, rank := range l.ranks {
			put32(b, l.entries[rank].crc)
		}
		var wide []byte
		for _, rank := range l.ranks {
			if offset := l.entries[rank].offset; offset < wideFlag {
				put32(b, uint32(offset))
			} else {
				put32(b, wideFlag|uint32(len(wide)/8))
				wide = binary.BigEndian.AppendUint64(wide, uint64(offset))
			}
		}
		_, _ = b.Write(wide)
	})
}

// writeRev writes a reverse index.
func (l *listing) writeRev(w io.Writer, checksum object.ID) error {
	return l.writeSummed(w, checksum, func(b *bufio.Writer) {
		positions := make([]byte, 4*len(l.ranks))
		for pos, rank := range l.ranks {
			binary.BigEndian.PutUint32(positions[4*int(rank):], uint32(pos))
		}
		_, _ = b.Write(appendRevHeader(nil, l.format))
		_, _ = b.Write(positions)
	})
}

// writeSummed writes a body, the pack's checksum, and a checksum of both. The
// body may ignore errors, which a bufio.Writer keeps.
func (l *listing) writeSummed(w io.Writer, checksum object.ID, body func(*bufio.Writer)) error {
	sum := l.format.NewChecksum()
	b := bufio.NewWriterSize(io.MultiWriter(w, sum), min(2*fanoutSize+40*len(l.entries), blockSize))
	body(b)
	_, _ = b.Write(checksum.Bytes())
	if err := b.Flush(); err != nil {
		return err
	}
	_, err := w.Write(sum.Sum(nil))
	return err
}

func put32(b *bufio.Writer, v uint32) {
	_, _ = b.Write(binary.BigEndian.AppendUint32(b.AvailableBuffer(), v))
}
