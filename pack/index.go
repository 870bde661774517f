package pack

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// An index of version 2 is, with all numbers big-endian:
//
//	"\xfftOc", version
//	fan-out   256 counts: how many ids start with this byte or a lower one
//	ids       sorted
//	CRC-32s   of each entry's stored bytes
//	offsets   31 bits, or the top bit and a place in the next table
//	offsets   64 bits
//	the pack's checksum, the index's checksum
//
// Version 1 has the fan-out, then pairs of a 32-bit offset and an id, then the
// checksums.
const (
	indexMagic = "\xfftOc"
	fanoutSize = 256 * 4
	wideFlag   = 1 << 31
)

// Index lists a pack's objects in id order. A position must be below Len.
//
// For speed its methods read mapped memory unprotected. They must not race
// [Pack.Close], and they fault if the file has been truncated, which
// [runtime/debug.SetPanicOnFault] makes recoverable.
type Index struct {
	format object.Format
	fanout [257]uint32 // Ids that start with b are at fanout[b] up to fanout[b+1].

	ids, offsets           []byte
	idStride, offsetStride int
	crcs, wide             []byte
	hasCRC                 bool // Only version 2 has CRC-32s.

	checksum object.ID // The pack's.
	verify   func() error
}

// parseIndex checks just enough to keep every later access in bounds.
func parseIndex(name string, f object.Format, data []byte) (*Index, error) {
	x, h := &Index{format: f}, f.Size()
	if len(data) < fanoutSize+2*h {
		return nil, corruptf("index of %d bytes is too short", len(data))
	}
	body := data[:len(data)-2*h]
	x.hasCRC = string(body[:4]) == indexMagic
	if x.hasCRC {
		if v := binary.BigEndian.Uint32(body[4:]); v != 2 {
			return nil, corruptf("index has unknown version %d", v)
		}
		body = body[8:]
		if len(body) < fanoutSize {
			return nil, corruptf("index of %d bytes is too short", len(data))
		}
	}
	for b := range 256 {
		x.fanout[b+1] = binary.BigEndian.Uint32(body[4*b:])
		if x.fanout[b+1] < x.fanout[b] || x.fanout[b+1] > math.MaxInt32 {
			return nil, corruptf("index has a fan-out table out of order")
		}
	}
	body = body[fanoutSize:]
	n, size := x.Len(), int64(len(body))
	wide := size - int64(n)*int64(h+8) // What is left for the 64-bit offsets.
	switch {
	case x.hasCRC && wide >= 0 && wide%8 == 0 && wide/8 <= int64(n):
		x.ids, x.crcs, x.offsets, x.wide = body[:n*h], body[n*h:], body[n*(h+4):], body[n*(h+8):]
		x.idStride, x.offsetStride = h, 4
	case !x.hasCRC && size == int64(n)*int64(h+4):
		x.ids, x.offsets = body[min(4, len(body)):], body
		x.idStride, x.offsetStride = h+4, h+4
	default:
		return nil, corruptf("index of %d bytes cannot hold %d %s objects", len(data), n, f)
	}
	x.checksum = f.ID(data[len(data)-2*h:])
	x.verify = sync.OnceValue(func() error { return verifyTrailer(name, f, data) })
	return x, nil
}

// verifyTrailer checks the checksum that ends a mapped file.
func verifyTrailer(name string, f object.Format, data []byte) (err error) {
	defer vfs.Guard().Recover(&err, name)
	sum, end := f.NewChecksum(), max(len(data)-f.Size(), 0)
	sum.Write(data[:end])
	if !bytes.Equal(sum.Sum(nil), data[end:]) {
		return fmt.Errorf("%s: %w", name, errChecksum)
	}
	return nil
}

var errChecksum = corruptf("checksum does not match")

// Verify checks the index's own checksum, the first time it is called. Nothing
// else guards the ids, so call it before trusting one that was listed with
// [Index.ID] rather than looked up.
func (x *Index) Verify() error { return x.verify() }

// maxVerified is the most objects in an index that takes under a millisecond to verify.
const maxVerified = 1 << 15

// VerifyMiss fails if damage may be why [Index.Find] did not find an id. It
// verifies a small index in full. It verifies a large one only if the ids around
// the missing one's place look wrong: one of them is much like it, or they are
// out of order, or they disagree with the fan-out.
func (x *Index) VerifyMiss(id object.ID) error {
	if x.Len() <= maxVerified || x.suspect(id) {
		return x.verify()
	}
	return nil
}

// suspect reports whether the two ids on each side of id's place look damaged.
func (x *Index) suspect(id object.ID) bool {
	at, want, half := x.Search(id), id.Bytes(), x.format.Size()/2
	var previous []byte
	for pos := max(at-2, 0); pos < min(at+2, x.Len()); pos++ {
		raw := x.ids[pos*x.idStride:][:2*half]
		inOrder := bytes.Compare(previous, raw) <= 0 && bytes.Compare(raw, want) < 0 == (pos < at)
		inBucket := int(x.fanout[raw[0]]) <= pos && pos < int(x.fanout[int(raw[0])+1])
		if !inOrder || !inBucket || bytes.Equal(raw[:half], want[:half]) || bytes.Equal(raw[half:], want[half:]) {
			return true
		}
		previous = raw
	}
	return false
}

// Len returns the number of objects.
func (x *Index) Len() int { return int(x.fanout[256]) }

// ID returns the id at a position.
func (x *Index) ID(pos int) object.ID { return x.format.ID(x.ids[pos*x.idStride:]) }

// Offset returns where the object at a position starts in the pack. It is
// negative if the index is too damaged to say.
func (x *Index) Offset(pos int) int64 {
	v := binary.BigEndian.Uint32(x.offsets[pos*x.offsetStride:])
	if v < wideFlag || !x.hasCRC {
		return int64(v)
	}
	if i := int(v - wideFlag); i < len(x.wide)/8 {
		return int64(binary.BigEndian.Uint64(x.wide[8*i:]))
	}
	return -1
}

// crc returns the CRC-32 of an entry's stored bytes. It needs hasCRC.
func (x *Index) crc(pos int) uint32 { return binary.BigEndian.Uint32(x.crcs[4*pos:]) }

// Find returns an object's position.
func (x *Index) Find(id object.ID) (pos int, ok bool) {
	pos = x.Search(id)
	return pos, pos < x.Len() && x.ID(pos) == id
}

// Search returns the first position whose id is not below id, or Len.
func (x *Index) Search(id object.ID) int {
	raw := id.Bytes()
	key := binary.BigEndian.Uint64(raw)
	lo, hi := int(x.fanout[raw[0]]), int(x.fanout[int(raw[0])+1])
	below := func(pos int) bool {
		other := x.ids[pos*x.idStride:]
		if k := binary.BigEndian.Uint64(other); k != key {
			return k < key
		}
		return bytes.Compare(other[:x.format.Size()], raw) < 0
	}
	// Ids are spread evenly, so the next bytes say roughly where to look.
	// Bracketing that place touches far fewer cache lines than halving would.
	at := lo + int(uint64(uint32(key>>24))*uint64(hi-lo)>>32)
	for step := 8; lo <= at && at < hi; step *= 2 {
		if below(at) {
			lo, at = at+1, at+step
		} else {
			hi, at = at, at-step
		}
	}
	for lo < hi {
		if mid := int(uint(lo+hi) / 2); below(mid) {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}
