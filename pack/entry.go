package pack

import (
	"encoding/binary"
	"math"

	"github.com/gitkeel/gitkeel/object"
)

// A pack is "PACK", a version and a count of entries, then the entries, then
// a checksum of all that. An entry is a header and a zlib stream.
const (
	packHeaderSize = 12
	maxEntryHeader = 10 + 32 // A size, and a SHA-256 id.
)

// The kinds of entry besides the four object types.
const (
	kindOfsDelta object.Type = 6 // Names its base by how far before it that starts.
	kindRefDelta object.Type = 7 // Names its base by id.
)

func appendPackHeader(b []byte, count uint32) []byte {
	return binary.BigEndian.AppendUint32(append(b, "PACK\x00\x00\x00\x02"...), count)
}

// parsePackHeader returns the count of entries. Versions 2 and 3 have the same format.
func parsePackHeader(b []byte) (uint32, error) {
	if string(b[:4]) != "PACK" {
		return 0, corruptf("not a pack: it starts with %q", b[:4])
	}
	if v := binary.BigEndian.Uint32(b[4:]); v != 2 && v != 3 {
		return 0, corruptf("pack has unknown version %d", v)
	}
	return binary.BigEndian.Uint32(b[8:]), nil
}

// entry is one object as it is stored.
type entry struct {
	offset     int64 // Of the header.
	dataOffset int64 // Of the zlib stream.
	end        int64

	size       int64 // Of the inflated stream, which for a delta is not the object's.
	baseOffset int64
	baseID     object.ID
	kind       object.Type

	hasCRC bool
	crc    uint32
	stored []byte // From offset to end, once loaded and checked. Nil if large.
}

func (e *entry) isDelta() bool { return e.kind >= kindOfsDelta }

var errEntryHeader = corruptf("entry header is malformed or cut short")

// parse reads the header in b, which starts at e.offset.
//
// Its first byte holds a continuation bit, the kind, and the low four bits of
// the size. The rest of the size follows, seven bits a byte, low bits first.
// The distance of an offset delta has high bits first, and each continuation
// adds one, so that no number has two spellings.
func (e *entry) parse(f object.Format, b []byte) error {
	if len(b) == 0 {
		return errEntryHeader
	}
	n := 1
	e.kind, e.size = object.Type(b[0]>>4&7), int64(b[0]&15)
	if b[0] >= 0x80 {
		high, width := binary.Uvarint(b[1:])
		if width <= 0 || width > 9 || high > math.MaxInt64>>4 {
			return errEntryHeader
		}
		e.size |= int64(high << 4)
		n += width
	}
	switch e.kind {
	case kindOfsDelta:
		distance := int64(-1)
		for more := true; more; n++ {
			if n == len(b) || distance >= math.MaxInt64>>7 {
				return errEntryHeader
			}
			distance, more = (distance+1)<<7|int64(b[n]&0x7f), b[n] >= 0x80
		}
		e.baseOffset = e.offset - distance
		if distance == 0 || e.baseOffset < packHeaderSize {
			return corruptf("delta's base offset %d is out of bounds", e.baseOffset)
		}
	case kindRefDelta:
		if len(b) < n+f.Size() {
			return errEntryHeader
		}
		e.baseID = f.ID(b[n:])
		n += f.Size()
	default:
		if !e.kind.Valid() {
			return corruptf("entry has unknown type %d", e.kind)
		}
	}
	e.dataOffset = e.offset + int64(n)
	return nil
}

// appendEntryHeader appends a kind and a size. A delta's base must follow.
func appendEntryHeader(b []byte, kind object.Type, size int64) []byte {
	first := byte(kind)<<4 | byte(size&15)
	if size < 16 {
		return append(b, first)
	}
	return binary.AppendUvarint(append(b, first|0x80), uint64(size>>4))
}

// appendDistance appends how far before an offset delta its base starts.
func appendDistance(b []byte, distance int64) []byte {
	var buf [10]byte
	i := len(buf) - 1
	buf[i] = byte(distance & 0x7f)
	for distance >>= 7; distance > 0; distance >>= 7 {
		distance--
		i--
		buf[i] = byte(distance) | 0x80
	}
	return append(b, buf[i:]...)
}
