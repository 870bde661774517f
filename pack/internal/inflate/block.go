package inflate

import (
	"encoding/binary"
	"slices"
)

// coded inflates a Huffman-coded block until it ends or dst is full. Most of the
// work is done by fast. Wherever that stops, coded decodes one symbol with all
// checks, and then calls fast again.
func (d *Decoder) coded(dst []byte, at int) (int, error) {
	for {
		for d.pending > 0 {
			if at == len(dst) {
				return at, nil
			}
			// A match may overlap its own output, and then repeats. Whole
			// periods can be copied from its start, twice as many each time.
			from, end := at-d.distance, min(at+d.pending, len(dst))
			d.pending -= end - at
			for at < end {
				at += copy(dst[at:end], dst[from:at])
			}
		}
		at = d.fast(dst, at)
		if d.pending > 0 {
			continue
		}
		if err := d.refill(); err != nil {
			return at, err
		}
		switch m := d.codes.literal.lookup(d.bits, literalBits); {
		case m&isUndefined != 0:
			return at, errCode
		case m&isEnd != 0:
			d.take(m.width())
			d.endBlock()
			return at, nil
		case at == len(dst):
			return at, nil
		case m&isLiteral != 0:
			d.take(m.width())
			dst[at] = byte(m >> 16)
			at++
		default:
			d.pending = m.value(d.bits)
			d.take(m.width())
			m = d.codes.distance.lookup(d.bits, distanceBits)
			if m&isUndefined != 0 {
				return at, errCode
			}
			d.distance = m.value(d.bits)
			d.take(m.width())
			if d.distance > at {
				return at, errDistance
			}
		}
	}
}

// chunk is how many bytes of a match are copied at once.
const chunk = 16

// fast inflates literals and matches whose codes are in the tables. It stops
// before any other symbol, and near the end of the input or the output. It calls
// nothing, so that its state stays in registers.
func (d *Decoder) fast(dst []byte, at int) int {
	const literalMask, distanceMask = 1<<literalBits - 1, 1<<distanceBits - 1
	in, pos, bits, count, c := d.in, d.pos, d.bits, d.count, d.codes
	in, dst = slices.Clip(in), slices.Clip(dst) // With capacity equal to length, each needs one register less.
	if pos+8 > len(in) {
		return at
	}
	// After a load all 64 bits are valid, and no round uses more than 44 of them.
	// So the next code can be looked up without waiting for the next load.
	bits |= binary.LittleEndian.Uint64(in[pos:]) << (count & 63)
	m := c.literal.table[bits&literalMask]
	for pos+8 <= len(in) && at+3 <= len(dst) {
		bits |= binary.LittleEndian.Uint64(in[pos:pos+8:pos+8]) << (count & 63)
		pos += int(63-count) >> 3
		count |= 56

		// One load is enough for three literals.
		if m&isLiteral != 0 {
			dst[at], at, bits, count = byte(m>>16), at+1, bits>>m.width(), count-m.width()
			m = c.literal.table[bits&literalMask]
			if m&isLiteral == 0 {
				continue
			}
			dst[at], at, bits, count = byte(m>>16), at+1, bits>>m.width(), count-m.width()
			m = c.literal.table[bits&literalMask]
			if m&isLiteral == 0 {
				continue
			}
			dst[at], at, bits, count = byte(m>>16), at+1, bits>>m.width(), count-m.width()
			m = c.literal.table[bits&literalMask]
			continue
		}

		rest := bits >> m.width()
		far := c.distance.table[rest&distanceMask]
		end, from := at+m.value(bits), at-far.value(rest)
		if (m|far)&isUnusual != 0 || from < 0 || end > len(dst) {
			break
		}
		bits, count = rest>>far.width(), count-m.width()-far.width()
		m = c.literal.table[bits&literalMask]
		if at-from >= min(chunk, end-at) && end+chunk <= len(dst) {
			// What this writes past the end is overwritten later. No chunk
			// reads a byte of the match that has not been written.
			for {
				*(*[chunk]byte)(dst[at : at+chunk : at+chunk]) = [chunk]byte(dst[from : from+chunk : from+chunk])
				at, from = at+chunk, from+chunk
				if at >= end {
					break
				}
			}
		} else if end-at <= 2*chunk {
			for ; at < end; at, from = at+1, from+1 {
				dst[at] = dst[from]
			}
		} else {
			d.pending, d.distance = end-at, at-from
			break
		}
		at = end
	}
	d.pos, d.bits, d.count = pos, bits, count
	return at
}
