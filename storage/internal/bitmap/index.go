// Package bitmap reads and writes reachability bitmaps: for chosen commits of
// a pack or a multi-pack-index, the set of all objects that each reaches.
//
// An object's position is its place in the subject's index, in id order. Its
// bit is its place in the subject's packs, in offset order.
//
// Git's file promises that its subject holds everything reachable. Where
// blobs live elsewhere there is a sidecar instead, which git ignores. It has
// the same layout, and lists those blobs to give them bits after the rest:
//
//	"BITM", or "GKRB" for a sidecar
//	version (1), flags           16 bits each, big-endian like all numbers
//	number of entries            32 bits
//	the subject's checksum
//	sidecar only: number of extra blobs in 32 bits, then their ids in order
//	four sets: all commits, trees, blobs and tags
//	entries: a commit's position in 32 bits; in 8 bits how many entries back
//	    the set is that this one is XORed with, or 0; 8 bits of flags; a set
//	sections of git's that only spare reading the entries
//	if flagged: for each position, a 32-bit hash of the object's path
//	the checksum of all of the above
package bitmap

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"sort"

	"github.com/gitkeel/gitkeel/object"
)

// The extensions of the two kinds of file, which otherwise share their
// subject's name.
const (
	GitExt     = ".bitmap"
	SidecarExt = ".reach"
)

const (
	gitMagic     = "BITM"
	sidecarMagic = "GKRB"
	version      = 1
	headerSize   = 12

	flagClosed = 0x1
	flagNames  = 0x4
	flagsKnown = flagClosed | flagNames | 0x10 | 0x20 // With the lookup table and pseudo-merges.
)

// Subject is the pack or multi-pack-index that a file describes.
type Subject struct {
	Format   object.Format
	Checksum object.ID
	Objects  int
}

// Index is a parsed file. It refers to the bytes it was parsed from.
type Index struct {
	Subject
	extras  []byte
	types   [4]ewah
	entries []entry
	byPos   map[uint32]int32
	names   []byte
}

type entry struct {
	set  ewah
	base int32 // The entry to XOR with, or -1.
}

// Parse checks all of a file, its checksum included, and that it describes
// subject. The error matches [object.ErrCorrupt].
func Parse(data []byte, subject Subject) (*Index, error) {
	x := &Index{Subject: subject}
	end := len(data) - subject.Format.Size()
	err := errShort
	if end >= headerSize+subject.Format.Size() {
		sum := subject.Format.NewChecksum()
		sum.Write(data[:end])
		if err = errors.New("checksum does not match"); bytes.Equal(sum.Sum(nil), data[end:]) {
			err = x.parse(data[:end])
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w: bitmap: %w", object.ErrCorrupt, err)
	}
	return x, nil
}

func (x *Index) parse(data []byte) (err error) {
	be, idSize := binary.BigEndian, x.Format.Size()
	magic, flags, count := string(data[:4]), be.Uint16(data[6:]), be.Uint32(data[8:])
	switch owner := x.Format.ID(data[headerSize:]); {
	case magic != gitMagic && magic != sidecarMagic:
		return fmt.Errorf("unknown signature %q", magic)
	case be.Uint16(data[4:]) != version:
		return fmt.Errorf("unknown version %d", be.Uint16(data[4:]))
	case flags&flagClosed == 0 || flags&^flagsKnown != 0:
		return fmt.Errorf("unsupported flags %#x", flags)
	case owner != x.Checksum:
		return fmt.Errorf("it describes %s, not %s", owner, x.Checksum)
	}
	data = data[headerSize+idSize:]

	if flags&flagNames != 0 {
		start := len(data) - 4*x.Objects
		if start < 0 {
			return errShort
		}
		data, x.names = data[:start], data[start:]
	}
	if magic == sidecarMagic {
		if len(data) < 4 || uint64(be.Uint32(data)) > uint64((len(data)-4)/idSize) {
			return errShort
		}
		end := 4 + int(be.Uint32(data))*idSize
		x.extras, data = data[4:end], data[end:]
	}
	for i := range x.types {
		if x.types[i], data, err = cutEWAH(data, x.Len()); err != nil {
			return err
		}
	}
	return x.parseEntries(data, count)
}

func (x *Index) parseEntries(data []byte, count uint32) (err error) {
	x.byPos = map[uint32]int32{}
	for i := range count {
		if len(data) < 6 {
			return errShort
		}
		pos, back := binary.BigEndian.Uint32(data), uint32(data[4])
		if uint64(pos) >= uint64(x.Objects) || back > i {
			return fmt.Errorf("entry %d is malformed", i)
		}
		e := entry{base: -1}
		if back > 0 {
			e.base = int32(i - back)
		}
		if e.set, data, err = cutEWAH(data[6:], x.Len()); err != nil {
			return err
		}
		x.byPos[pos] = int32(i)
		x.entries = append(x.entries, e)
	}
	return nil
}

// Len returns the number of bits: the subject's objects, then the extra blobs.
func (x *Index) Len() int { return x.Objects + len(x.extras)/x.Format.Size() }

// Extra returns the blob that a bit past the subject's objects stands for.
func (x *Index) Extra(bit int) object.ID {
	return x.Format.ID(x.extras[(bit-x.Objects)*x.Format.Size():])
}

// FindExtra returns the bit of an extra blob.
func (x *Index) FindExtra(id object.ID) (bit int, ok bool) {
	i, ok := sort.Find(x.Len()-x.Objects, func(i int) int { return id.Compare(x.Extra(x.Objects + i)) })
	return x.Objects + i, ok
}

// OfType returns the bits of all objects of a type.
func (x *Index) OfType(t object.Type) Set {
	s := NewSet(x.Len())
	x.types[t-object.TypeCommit].xorInto(s)
	return s
}

// Has reports whether the commit at a position has a set.
func (x *Index) Has(pos int) bool {
	_, ok := x.byPos[uint32(pos)]
	return ok
}

// Reach makes dst, a set from NewSet(x.Len()), the bits of all that the commit
// at a position reaches. The commit must have a set.
func (x *Index) Reach(dst Set, pos int) {
	clear(dst)
	for i := x.byPos[uint32(pos)]; i >= 0; i = x.entries[i].base {
		x.entries[i].set.xorInto(dst)
	}
}

// Name returns the hash of a path of the object at a position, or 0 if the
// file has none.
func (x *Index) Name(pos int) NameHash {
	if x.names == nil {
		return 0
	}
	return NameHash(binary.BigEndian.Uint32(x.names[4*pos:]))
}

// NameHash is git's hash of a path, which sorts like paths together. That of
// the empty path is 0.
type NameHash uint32

// Append returns the hash of the path with more bytes at its end.
func (h NameHash) Append(text []byte) NameHash {
	for _, c := range text {
		if c != ' ' && c != '\t' && c != '\n' && c != '\r' {
			h = h>>2 + NameHash(c)<<24
		}
	}
	return h
}
