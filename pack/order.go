package pack

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/object"
)

// A reverse index is "RIDX", version 1 and a hash function's number, then the
// position of each entry in pack order, then the pack's checksum and its own.
const revHeaderSize = 12

func appendRevHeader(b []byte, f object.Format) []byte {
	hash := byte(1)
	if f == object.SHA256 {
		hash = 2
	}
	return append(b, 'R', 'I', 'D', 'X', 0, 0, 0, 1, 0, 0, 0, hash)
}

// Order lists a pack's objects as they lie in the file. Its methods read
// mapped memory, on the same terms as those of [Index].
type Order struct {
	index     *Index
	positions []byte // By rank, as in a reverse index.
	end       int64  // Where the pack's trailer starts.

	// table leads from an offset to a rank. It starts coarse, so that a pack which
	// is little used holds little memory. It is made fine once the extra probes
	// have taken about as long as making it fine does.
	table            atomic.Pointer[buckets]
	lookupsUntilFine atomic.Int64

	// notes has four bits for each rank, which reads fill in: three for the
	// object's type, and one for madeBefore.
	notes []atomic.Uint32
}

// coarse is about how many entries share a bucket at first.
const coarse = 64

// buckets cuts the file into parts of 1<<shift bytes, and holds the first rank
// of each, so that finding an offset takes a few probes.
type buckets struct {
	starts []uint32
	shift  int
	fine   bool
}

func (o *Order) newBuckets(entriesEach int) *buckets {
	shift := bits.Len64(uint64(o.end) / uint64(o.index.Len()/entriesEach+1))
	return &buckets{make([]uint32, o.end>>shift+2), shift, entriesEach == 1}
}

// newOrder uses the reverse index rev if it is right, and sorts otherwise.
func newOrder(x *Index, rev []byte, end int64) (*Order, error) {
	n := x.Len()
	o := &Order{index: x, end: end, notes: make([]atomic.Uint32, (n+7)/8)}
	o.lookupsUntilFine.Store(int64(n/32 + 1))
	if len(rev) == revHeaderSize+4*n+2*x.format.Size() && bytes.HasPrefix(rev, appendRevHeader(nil, x.format)) {
		o.positions = rev[revHeaderSize:][:4*n]
		if o.buildTable(coarse) {
			return o, nil
		}
	}
	o.sort()
	if !o.buildTable(coarse) {
		return nil, corruptf("index has offsets that repeat or lie outside the pack")
	}
	return o, nil
}

// buildTable makes the table, and reports false if offsets do not rise with
// rank. Only the true order passes, so a reverse index needs no other check.
func (o *Order) buildTable(entriesEach int) bool {
	t := o.newBuckets(entriesEach)
	last, n := int64(packHeaderSize-1), o.index.Len()
	for rank := range n {
		pos := binary.BigEndian.Uint32(o.positions[4*rank:])
		if pos >= uint32(n) {
			return false
		}
		offset := o.index.Offset(int(pos))
		if offset <= last || offset >= o.end {
			return false
		}
		last = offset
		t.starts[offset>>t.shift+1] = uint32(rank + 1)
	}
	for b := 1; b < len(t.starts); b++ {
		t.starts[b] = max(t.starts[b], t.starts[b-1])
	}
	o.table.Store(t)
	return true
}

// sort deals the positions into their buckets, and then sorts each.
func (o *Order) sort() {
	x, n := o.index, o.index.Len()
	offset := func(pos int) int64 { return min(max(x.Offset(pos), 0), o.end) }
	t := o.newBuckets(1)
	next := t.starts
	for pos := range n {
		next[offset(pos)>>t.shift+1]++
	}
	for b := 1; b < len(next); b++ {
		next[b] += next[b-1]
	}
	// A key is the offset within the bucket, then the position.
	keys, posBits := make([]uint64, n), bits.Len(uint(n))
	for pos := range n {
		at := offset(pos)
		b := at >> t.shift
		keys[next[b]] = uint64(at-b<<t.shift)<<posBits | uint64(pos)
		next[b]++
	}
	start := uint32(0)
	for _, end := range next {
		if end-start > 1 {
			slices.Sort(keys[start:end])
		}
		start = end
	}
	o.positions = make([]byte, 4*n)
	for rank, key := range keys {
		binary.BigEndian.PutUint32(o.positions[4*rank:], uint32(key&(1<<posBits-1)))
	}
}

// Pos returns the position of the object with a rank.
func (o *Order) Pos(rank int) int {
	// A file can rot while it is mapped, which must not cause a panic.
	return int(min(binary.BigEndian.Uint32(o.positions[4*rank:]), o.index.fanout[256]-1))
}

// Rank returns the rank of the object at a position.
func (o *Order) Rank(pos int) int {
	rank, _ := o.rankAt(o.index.Offset(pos))
	return rank
}

var errOrderChanged = corruptf("index or reverse index has changed while open")

// spans reports whether an entry could lie between two offsets.
func (o *Order) spans(start, end int64) bool {
	return packHeaderSize <= start && start < end && end <= o.end
}

// checkedRank returns the rank of the object at a position. Unlike Rank, it
// fails if the mapped files have been damaged since they were opened.
func (o *Order) checkedRank(pos int) (int, error) {
	if rank := o.Rank(pos); o.Pos(rank) == pos {
		return rank, nil
	}
	return 0, errOrderChanged
}

// Offset returns where the entry with a rank starts. The rank after the last
// gives where the entries end.
func (o *Order) Offset(rank int) int64 {
	if rank == o.index.Len() {
		return o.end
	}
	return o.index.Offset(o.Pos(rank))
}

// rankAt returns the rank of the entry that starts at an offset.
func (o *Order) rankAt(offset int64) (int, bool) {
	if offset < 0 || offset >= o.end {
		return 0, false
	}
	t := o.table.Load()
	if !t.fine && o.lookupsUntilFine.Add(-1) == 0 {
		o.buildTable(1) // If the files have rotted, the old table stays.
	}
	b := offset >> t.shift
	for lo, hi := t.starts[b], t.starts[b+1]; lo < hi; {
		mid := (lo + hi) / 2
		switch at := o.index.Offset(o.Pos(int(mid))); {
		case at < offset:
			lo = mid + 1
		case at > offset:
			hi = mid
		default:
			return int(mid), true
		}
	}
	return 0, false
}

// knownType returns what setType recorded, or zero.
func (o *Order) knownType(rank int) object.Type {
	return object.Type(o.notes[rank/8].Load() >> (rank % 8 * 4) & 7)
}

func (o *Order) setType(rank int, t object.Type) { o.notes[rank/8].Or(uint32(t) << (rank % 8 * 4)) }

// madeBefore notes that the object with a rank is being rebuilt, and reports
// whether that was noted before.
func (o *Order) madeBefore(rank int) bool {
	bit := uint32(8) << (rank % 8 * 4)
	return o.notes[rank/8].Or(bit)&bit != 0
}
