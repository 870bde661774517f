package delta

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"
)

const (
	blockSize = 16 // The unit of indexing: a shared run twice as long is always found.
	maxTries  = 32 // Blocks compared per lookup, which keeps repetitive data linear.
	minResume = 6  // The shortest copy that pays for its instruction.

	longestCopy   = 0x10000 // Git writes no longer one, so some readers may not expect it.
	longestInsert = 0x7f

	probes = 24 // Places where Resembles looks.
)

// An Encoder makes deltas against one base at a time. The zero value has an
// empty base. It is not safe for concurrent use.
type Encoder struct {
	base []byte

	// A chained hash table of the base's aligned blocks, built on first use.
	// Links are block numbers plus one, and chains run in ascending order.
	heads, next []uint32
	shift       uint
}

// Reset makes base, which is not copied and must be smaller than 4 GiB, the
// base of later deltas. It reuses the Encoder's memory.
func (e *Encoder) Reset(base []byte) {
	e.base, e.heads = base, e.heads[:0]
}

// Create appends to dst the delta that turns the base into target. It gives
// up, and reports false, as soon as the delta would be longer than limit.
// Git accepts no delta for an empty target.
func (e *Encoder) Create(dst, target []byte, limit int) ([]byte, bool) {
	e.index()
	limit += len(dst)
	dst = binary.AppendUvarint(dst, uint64(len(e.base)))
	dst = binary.AppendUvarint(dst, uint64(len(target)))

	done, resume := 0, 0 // Where the last copy ended, in target and in base.
	for {
		// Inserting the bytes up to a match must stay within the limit. The search
		// goes one block further, because a match is then extended backwards.
		stop := min(len(target), done+limit-len(dst)+blockSize)
		at, from, n := e.nextMatch(target, done, stop, resume)
		if n == 0 {
			break
		}
		for at > done && from > 0 && target[at-1] == e.base[from-1] {
			at, from, n = at-1, from-1, n+1
		}
		dst = appendCopy(appendInsert(dst, target[done:at]), from, n)
		done, resume = at+n, from+n
	}
	if len(target) == 0 || len(dst)+len(target)-done > limit {
		return dst, false
	}
	dst = appendInsert(dst, target[done:])
	return dst, len(dst) <= limit
}

// Resembles guesses from a few samples whether at least a percentage of target
// is in the base. It costs the same for any size, where a failing Create reads
// much of the target.
func (e *Encoder) Resembles(target []byte, percent int) bool {
	step := len(target) / probes
	if step < 2*blockSize {
		return true
	}
	e.index()
	missing := probes * percent / 100
	for left := probes; missing > 0 && missing <= left; left-- {
		if e.hasBlockNear(target[(left-1)*step:]) {
			missing--
		}
	}
	return missing == 0
}

// hasBlockNear reports whether an indexed block starts within the first blockSize
// bytes of data. If data is in the base, one of those places is aligned there.
func (e *Encoder) hasBlockNear(data []byte) bool {
	for at := range blockSize {
		block := data[at : at+blockSize]
		if link := e.heads[hashBlock(block)>>e.shift]; link != 0 && bytes.HasPrefix(e.base[(link-1)*blockSize:], block) {
			return true
		}
	}
	return false
}

// nextMatch finds the first place in target[start:stop] where n > 0 bytes can
// be copied from the base.
func (e *Encoder) nextMatch(target []byte, start, stop, resume int) (at, from, n int) {
	base := e.base
	for at = start; at < stop && at+8 <= len(target); at++ {
		rest := target[at:]
		// An edit often keeps its length, as a new id in a tree does. So first try
		// the place in the base that such an edit would lead to. This finds runs too
		// short for the index, and picks the right one among many that are alike.
		from = resume + at - start
		if from+8 <= len(base) && (word(base[from:])^word(rest))<<(64-8*minResume) == 0 {
			n = commonPrefix(base[from:], rest)
		}
		if len(rest) >= blockSize {
			link := e.heads[hashBlock(rest)>>e.shift]
			for tries := 0; link != 0 && tries < maxTries && n < 4096; tries++ {
				block := int(link-1) * blockSize
				if word(base[block:]) == word(rest) {
					if m := commonPrefix(base[block:], rest); m >= blockSize && m > n {
						from, n = block, m
					}
				}
				link = e.next[link-1]
			}
		}
		if n > 0 {
			return at, from, n
		}
	}
	return 0, 0, 0
}

// index builds the hash table, unless that has been done for this base.
func (e *Encoder) index() {
	if len(e.heads) > 0 {
		return
	}
	blocks := len(e.base) / blockSize
	width := bits.Len(uint(blocks)) + 1
	e.shift = uint(64 - width)
	e.heads = slices.Grow(e.heads, 1<<width)[:1<<width]
	e.next = slices.Grow(e.next[:0], blocks)[:blocks]
	clear(e.heads)
	var previous uint64
	for i := blocks - 1; i >= 0; i-- {
		hash := hashBlock(e.base[i*blockSize:])
		head := &e.heads[hash>>e.shift]
		if hash == previous && *head != 0 {
			// Of a run of equal blocks only the first is kept: it matches longest.
			e.next[i] = e.next[i+1]
		} else {
			e.next[i] = *head
		}
		*head, previous = uint32(i+1), hash
	}
}

func word(b []byte) uint64 { return binary.LittleEndian.Uint64(b) }

// hashBlock mixes a block into the high bits of the result. Two loads and two
// multiplications cost no more than a step of a rolling hash.
func hashBlock(b []byte) uint64 {
	return (word(b)*0x9e3779b97f4a7c15>>7 ^ word(b[8:])) * 0xc2b2ae3d27d4eb4f
}

func commonPrefix(a, b []byte) int {
	const stride = 256 // bytes.Equal is vectorised, but does not say where it stopped.
	n, end := 0, min(len(a), len(b))
	for n+8 <= end {
		if diff := word(a[n:]) ^ word(b[n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
		n += 8
		if n == 64 {
			for n+stride <= end && bytes.Equal(a[n:n+stride], b[n:n+stride]) {
				n += stride
			}
		}
	}
	for n < end && a[n] == b[n] {
		n++
	}
	return n
}

func appendInsert(dst, data []byte) []byte {
	for part := range slices.Chunk(data, longestInsert) {
		dst = append(append(dst, byte(len(part))), part...)
	}
	return dst
}

func appendCopy(dst []byte, from, n int) []byte {
	for ; n > 0; from, n = from+longestCopy, n-longestCopy {
		op := len(dst)
		dst = append(dst, 0x80)
		// Four bytes of offset and two of size, each left out if it is zero.
		// A size of zero means longestCopy.
		fields := uint64(from) | uint64(min(n, longestCopy)%longestCopy)<<32
		for bit := byte(1); fields != 0; bit, fields = bit<<1, fields>>8 {
			if byte(fields) != 0 {
				dst[op] |= bit
				dst = append(dst, byte(fields))
			}
		}
	}
	return dst
}
