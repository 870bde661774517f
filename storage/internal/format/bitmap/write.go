package bitmap

import (
	"encoding/binary"
	"iter"

	"github.com/gitkeel/gitkeel/object"
)

// maxChain bounds how many sets a reader must XOR to get one.
const maxChain = 32

// File is the content of a file to write.
type File struct {
	Subject Subject
	Extras  []object.ID // Reachable blobs that the subject lacks, in order.
	Types   [4]Set      // Commits, trees, blobs and tags.
	Names   []NameHash  // By position.

	// Commits yields each chosen commit's position and what it reaches. The
	// file is smallest when neighbours are alike.
	Commits iter.Seq2[int, Set]
}

// Encode returns the file's bytes and extension: git's, unless it has extras.
func (f *File) Encode() (data []byte, ext string) {
	be := binary.BigEndian
	b, ext := []byte(gitMagic), GitExt
	if len(f.Extras) > 0 {
		b, ext = []byte(sidecarMagic), SidecarExt
	}
	b = be.AppendUint16(b, version)
	b = be.AppendUint16(b, flagClosed|flagNames)
	b = be.AppendUint32(b, 0)
	b = append(b, f.Subject.Checksum().Bytes()...)
	if len(f.Extras) > 0 {
		b = be.AppendUint32(b, uint32(len(f.Extras)))
		for _, id := range f.Extras {
			b = append(b, id.Bytes()...)
		}
	}
	for _, s := range f.Types {
		b = appendEWAH(b, s)
	}
	b, count := f.appendEntries(b)
	be.PutUint32(b[8:], count)
	for _, name := range f.Names {
		b = be.AppendUint32(b, uint32(name))
	}
	sum := f.Subject.Checksum().Format().NewChecksum()
	sum.Write(b)
	return sum.Sum(b), ext
}

// appendEntries stores each set whole, or as its difference from the set before it
// if that is smaller.
func (f *File) appendEntries(b []byte) (_ []byte, count uint32) {
	previous := NewSet(f.Subject.Len() + len(f.Extras))
	var whole, change []byte
	chain := 0
	for pos, s := range f.Commits {
		for i, w := range s {
			previous[i] ^= w
		}
		whole, change = appendEWAH(whole[:0], s), appendEWAH(change[:0], previous)
		clear(previous[copy(previous, s):])

		b = binary.BigEndian.AppendUint32(b, uint32(pos))
		chain++
		if chain < maxChain && len(change) < len(whole) {
			b = append(append(b, 1, 0), change...)
		} else {
			b, chain = append(append(b, 0, 0), whole...), 0
		}
		count++
	}
	return b, count
}

// Packed is a set kept compressed in memory.
type Packed struct{ words ewah }

// Pack compresses s.
func Pack(s Set) Packed {
	b := appendEWAH(nil, s)
	return Packed{b[8 : len(b)-4]}
}

// Unpack makes dst, which has room for its members, the set that was packed.
func (p Packed) Unpack(dst Set) {
	clear(dst)
	p.words.xorInto(dst)
}
