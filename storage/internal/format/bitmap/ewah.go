package bitmap

import (
	"encoding/binary"
	"errors"
	"math/bits"
)

// ewah is a set compressed as big-endian 64-bit words. The words form chunks. A
// chunk is a marker word followed by literal words, which are stored as they are.
// From its low end, a marker holds:
//
//	1 bit    the fill bit
//	32 bits  how many words of fill bits come before the literals
//	31 bits  how many literal words follow
//
// In a file, two 32-bit counts come first: the bits when expanded, and the words
// as stored. After the words comes the 32-bit index of the last marker.
type ewah []byte

var (
	errShort = errors.New("file is cut short")
	errRange = errors.New("a set has members past the last object")
)

// chunk splits off the first chunk.
func (e ewah) chunk() (fill uint64, run int, literals []byte, rest ewah) {
	marker := binary.BigEndian.Uint64(e)
	end := 8 + 8*(marker>>33)
	return -(marker & 1), int(uint32(marker >> 1)), e[8:end], e[end:]
}

// cutEWAH splits a stored set from the front of data. It checks that all
// members are below limit, so that nothing else has to.
func cutEWAH(data []byte, limit int) (e ewah, rest []byte, err error) {
	if len(data) < 12 {
		return nil, nil, errShort
	}
	end := 8 + 8*uint64(binary.BigEndian.Uint32(data[4:]))
	if end+4 > uint64(len(data)) {
		return nil, nil, errShort
	}
	var at uint64 // In bits.
	for left := ewah(data[8:end]); len(left) > 0; {
		marker := binary.BigEndian.Uint64(left)
		if marker>>33 >= uint64(len(left)/8) {
			return nil, nil, errShort
		}
		// Git may pad a set with a word of zeros.
		at += 64 * uint64(uint32(marker>>1))
		if at > uint64(limit)+128 || marker&1 != 0 && uint32(marker>>1) != 0 && at > uint64(limit) {
			return nil, nil, errRange
		}
		var literals []byte
		_, _, literals, left = left.chunk()
		for ; len(literals) > 0; literals, at = literals[8:], at+64 {
			if w := binary.BigEndian.Uint64(literals); w != 0 && at+uint64(bits.Len64(w)) > uint64(limit) {
				return nil, nil, errRange
			}
		}
	}
	return data[8:end], data[end+4:], nil
}

// xorInto flips e's members in dst, which has room for them.
func (e ewah) xorInto(dst Set) {
	for at := 0; len(e) > 0; {
		fill, run, literals, rest := e.chunk()
		if fill != 0 {
			for i := at; i < at+run; i++ {
				dst[i] = ^dst[i]
			}
		}
		for at += run; len(literals) > 0; literals, at = literals[8:], at+1 {
			if w := binary.BigEndian.Uint64(literals); w != 0 {
				dst[at] ^= w
			}
		}
		e = rest
	}
}

// appendEWAH appends s as a file stores it.
func appendEWAH(b []byte, s Set) []byte {
	for len(s) > 0 && s[len(s)-1] == 0 {
		s = s[:len(s)-1]
	}
	b = binary.BigEndian.AppendUint32(b, uint32(64*len(s)))
	b = append(b, 0, 0, 0, 0)
	start := len(b)
	for {
		run, marker := 0, uint64(0)
		if len(s) > 0 && uniform(s[0]) {
			for marker = s[0] & 1; run < len(s) && s[run] == s[0]; {
				run++
			}
		}
		end := run
		for end < len(s) && !uniform(s[end]) {
			end++
		}
		last := (len(b) - start) / 8
		b = binary.BigEndian.AppendUint64(b, marker|uint64(run)<<1|uint64(end-run)<<33)
		for _, w := range s[run:end] {
			b = binary.BigEndian.AppendUint64(b, w)
		}
		s = s[end:]
		if len(s) == 0 {
			binary.BigEndian.PutUint32(b[start-4:], uint32((len(b)-start)/8))
			return binary.BigEndian.AppendUint32(b, uint32(last))
		}
	}
}

func uniform(w uint64) bool { return w == 0 || w == ^uint64(0) }
