// Package delta creates and applies git's deltas.
//
// A delta is the size of its base and the size of its result, each seven bits
// a byte with the low bits first, and then instructions. A first byte from 1 to
// 127 inserts that many following bytes. One with its top bit set copies from
// the base: its other bits say which of the four bytes of an offset and the
// three of a length follow, and a length of zero means 65,536.
package delta

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"

	"github.com/gitkeel/gitkeel/object"
)

// MaxHeader is the most bytes that the two sizes can take.
const MaxHeader = 2 * binary.MaxVarintLen64

var (
	errHeader      = corrupt("has a malformed header")
	errBaseSize    = corrupt("is for a base of another size")
	errInstruction = corrupt("has a malformed instruction")
	errRange       = corrupt("copies from outside its base")
	errResultSize  = corrupt("does not make its declared size")
)

func corrupt(why string) error { return fmt.Errorf("%w: delta %s", object.ErrCorrupt, why) }

// ResultSize returns the size that a delta declares for its result. It needs
// only the first MaxHeader bytes.
func ResultSize(delta []byte) (int64, error) {
	_, size, _, err := parseHeader(delta)
	return size, err
}

func parseHeader(delta []byte) (base, result int64, width int, err error) {
	const shortest = 4 // Git accepts no shorter delta.
	b, n := binary.Uvarint(delta)
	r, m := binary.Uvarint(delta[max(n, 0):])
	if len(delta) < shortest || n <= 0 || m <= 0 || b|r > math.MaxInt64 {
		return 0, 0, 0, errHeader
	}
	return int64(b), int64(r), n + m, nil
}

// parseCopy reads the copy instruction that starts b. Its width is zero if it
// is cut short.
func parseCopy(b []byte) (offset, length int64, width int) {
	var fields uint64
	width = 1
	for present := b[0] & 0x7f; present != 0; present &= present - 1 {
		if width == len(b) {
			return 0, 0, 0
		}
		fields |= uint64(b[width]) << (8 * bits.TrailingZeros8(present) & 63)
		width++
	}
	length = int64(fields >> 32)
	if length == 0 {
		length = 1 << 16
	}
	return int64(uint32(fields)), length, width
}

// Apply returns the result of a delta. The result overwrites dst if dst has the
// capacity. Otherwise it is allocated, once the delta has proved sound. A small
// delta can have a huge result, so check [ResultSize] first.
func Apply(dst, base, delta []byte) ([]byte, error) {
	baseSize, left, width, err := parseHeader(delta)
	if err != nil {
		return nil, err
	}
	if baseSize != int64(len(base)) {
		return nil, errBaseSize
	}
	fits := left <= int64(cap(dst))
	dst = dst[:0]
	pieces := make([][]byte, 0, 16)
	for delta = delta[width:]; len(delta) > 0; delta = delta[width:] {
		var piece []byte
		if op := int(delta[0]); op >= 0x80 {
			var offset, length int64
			offset, length, width = parseCopy(delta)
			if width == 0 {
				return nil, errInstruction
			}
			if offset+length > baseSize {
				return nil, errRange
			}
			piece = base[offset : offset+length]
		} else {
			width = 1 + op
			if op == 0 || width > len(delta) {
				return nil, errInstruction
			}
			piece = delta[1:width]
		}
		left -= int64(len(piece))
		if left < 0 {
			return nil, errResultSize
		}
		if fits {
			dst = append(dst, piece...)
		} else {
			pieces = append(pieces, piece)
		}
	}
	if left > 0 {
		return nil, errResultSize
	}
	if fits {
		return dst, nil
	}
	return bytes.Join(pieces, nil), nil // Unlike make, it does not zero first.
}
