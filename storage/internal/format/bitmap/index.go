// Package bitmap reads and writes reachability bitmaps: for chosen commits of
// a pack or a multi-pack-index, the set of all objects that each reaches.
//
// That pack or multi-pack-index is called the subject. An object's position is
// its place in the subject's index, in id order. Its bit is its place in the
// subject's packs, in offset order.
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
//	optional sections of git's, which only speed up reading and are ignored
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
type Subject interface {
	Len() int
	Checksum() object.ID
	Find(object.ID) (pos int, ok bool)
	ID(pos int) object.ID
	Pos(bit int) int
	Rank(pos int) (bit int)
}

// Index is a parsed file. It refers to the bytes it was parsed from.
type Index struct {
	subject Subject
	format  object.Format
	objects int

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
	x := &Index{subject: subject, format: subject.Checksum().Format(), objects: subject.Len()}
	if err := x.verifyAndParse(data); err != nil {
		return nil, fmt.Errorf("%w: bitmap: %w", object.ErrCorrupt, err)
	}
	return x, nil
}

func (x *Index) verifyAndParse(data []byte) error {
	end := len(data) - x.format.Size()
	if end < headerSize+x.format.Size() {
		return errShort
	}
	sum := x.format.NewChecksum()
	sum.Write(data[:end])
	if !bytes.Equal(sum.Sum(nil), data[end:]) {
		return errors.New("checksum does not match")
	}
	return x.parse(data[:end])
}

func (x *Index) parse(data []byte) (err error) {
	be, idSize := binary.BigEndian, x.format.Size()
	magic, flags, count := string(data[:4]), be.Uint16(data[6:]), be.Uint32(data[8:])
	owner := x.format.ID(data[headerSize:])
	switch {
	case magic != gitMagic && magic != sidecarMagic:
		return fmt.Errorf("unknown signature %q", magic)
	case be.Uint16(data[4:]) != version:
		return fmt.Errorf("unknown version %d", be.Uint16(data[4:]))
	case flags&flagClosed == 0 || flags&^flagsKnown != 0:
		return fmt.Errorf("unsupported flags %#x", flags)
	case owner != x.subject.Checksum():
		return fmt.Errorf("it describes %s, not %s", owner, x.subject.Checksum())
	}
	data = data[headerSize+idSize:]

	if flags&flagNames != 0 {
		start := len(data) - 4*x.objects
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
		if uint64(pos) >= uint64(x.objects) || back > i {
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
func (x *Index) Len() int { return x.objects + len(x.extras)/x.format.Size() }

// ID returns the object that a bit stands for.
func (x *Index) ID(bit int) object.ID {
	if bit < x.objects {
		return x.subject.ID(x.subject.Pos(bit))
	}
	return x.format.ID(x.extras[(bit-x.objects)*x.format.Size():])
}

// Bit returns the bit of an object that has one.
func (x *Index) Bit(id object.ID) (bit int, ok bool) {
	if pos, ok := x.subject.Find(id); ok {
		return x.subject.Rank(pos), true
	}
	i, ok := sort.Find(x.Len()-x.objects, func(i int) int { return id.Compare(x.ID(x.objects + i)) })
	return x.objects + i, ok
}

// OfType returns the bits of all objects of a type.
func (x *Index) OfType(t object.Type) Set {
	s := NewSet(x.Len())
	x.types[t-object.TypeCommit].xorInto(s)
	return s
}

// Reach returns the bits of all that a commit reaches, if the file has them.
// It reuses the memory of buffer.
func (x *Index) Reach(buffer Set, commit object.ID) (Set, bool) {
	pos, ok := x.subject.Find(commit)
	i, chosen := x.byPos[uint32(pos)]
	if !ok || !chosen {
		return buffer, false
	}
	s := buffer[:0]
	s.grow(wordsFor(x.Len()))
	for ; i >= 0; i = x.entries[i].base {
		x.entries[i].set.xorInto(s)
	}
	return s, true
}

// Name returns the hash of a path of the object that a bit stands for, or 0 if
// the file has none.
func (x *Index) Name(bit int) NameHash {
	if x.names == nil || bit >= x.objects {
		return 0
	}
	return NameHash(binary.BigEndian.Uint32(x.names[4*x.subject.Pos(bit):]))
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
