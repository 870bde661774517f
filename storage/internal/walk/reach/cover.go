package reach

import (
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// cover is the union of some commits' bitmaps: all that those commits reach. A nil
// cover is empty, and stays so.
//
// A bitmap file has its own numbering of objects, called bits here. It mostly
// agrees with the query's numbers, because both usually start with the same pack.
type cover struct {
	space     *space
	index     *bitmap.Index
	sameBelow int // An object with a lower number than this has that number as its bit.

	bits    bitmap.Set
	scratch bitmap.Set // Reused for every bitmap that is expanded.
}

// newCover returns an empty cover, or nil if there are no bitmaps to use.
func (s *space) newCover() *cover {
	b := s.View.Bitmaps(s.ctx)
	if b == nil || s.NoBitmaps {
		return nil
	}
	c := &cover{space: s, index: b.Index}
	if main := s.View.Packs[0]; main.Checksum() == b.First {
		c.sameBelow = main.Len()
	}
	return c
}

// hasAny reports whether any bitmap has been added.
func (c *cover) hasAny() bool { return c != nil && c.bits != nil }

func (c *cover) has(n int) bool {
	if !c.hasAny() {
		return false
	}
	if n < c.sameBelow {
		return c.bits.Has(n)
	}
	bit, ok := c.index.Bit(c.space.id(n))
	return ok && c.bits.Has(bit)
}

// addBitmapOf adds all that a commit reaches. It returns false, and adds nothing,
// if the commit has no bitmap.
func (c *cover) addBitmapOf(n int) (ok bool) {
	if c == nil {
		return false
	}
	c.scratch, ok = c.index.Reach(c.scratch, c.space.id(n))
	if ok {
		c.bits.Or(c.scratch)
		c.space.work.Bitmaps++
	}
	return ok
}

// without returns the bits of the objects of one type that are in c and not in other.
func (c *cover) without(other *cover, t object.Type) bitmap.Set {
	bits := c.index.OfType(t)
	bits.And(c.bits)
	bits.AndNot(other.bits)
	return bits
}

// numbers converts a set of the file's bits to a set of the query's numbers.
func (c *cover) numbers(bits bitmap.Set) bitmap.Set {
	numbers := bits.Below(c.sameBelow)
	for bit := range bits.From(c.sameBelow) {
		numbers.Add(c.space.number(c.index.ID(bit)))
	}
	return numbers
}

// appendHints adds a hint for each of bits. No tree was read for these objects, so
// the hint is made of the hash of the path that the bitmap file stores. Such a hint
// never equals one from a walk of trees, but the versions of one file do share it.
func (c *cover) appendHints(hints []numberedHint, bits bitmap.Set) []numberedHint {
	for bit := range bits.From(0) {
		n := bit
		if bit >= c.sameBelow {
			n = c.space.number(c.index.ID(bit))
		}
		hints = append(hints, numberedHint{n, pack.Hint(c.index.Name(bit))<<32 | 1})
	}
	return hints
}
