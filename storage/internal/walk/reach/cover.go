package reach

import (
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// cover is all that some commits with bitmaps reach. A nil cover stays empty.
type cover struct {
	space *space
	index *bitmap.Index
	head  int // Below this, bits and numbers agree.

	bits, scratch bitmap.Set
}

// newCover returns nil if there are no bitmaps.
func (s *space) newCover() *cover {
	b := s.View.Bitmaps(s.ctx)
	if b == nil || s.NoBitmaps {
		return nil
	}
	c := &cover{space: s, index: b.Index}
	if main := s.View.Packs[0]; main.Checksum() == b.First {
		c.head = main.Len()
	}
	return c
}

func (c *cover) used() bool { return c != nil && c.bits != nil }

func (c *cover) has(n int) bool {
	if !c.used() {
		return false
	} else if n < c.head {
		return c.bits.Has(n)
	}
	bit, ok := c.index.Bit(c.space.id(n))
	return ok && c.bits.Has(bit)
}

// take adds what a commit reaches, if it has a bitmap.
func (c *cover) take(n int) (ok bool) {
	if c == nil {
		return false
	}
	if c.scratch, ok = c.index.Reach(c.scratch, c.space.id(n)); ok {
		c.bits.Or(c.scratch)
		c.space.work.Bitmaps++
	}
	return ok
}

// without returns the bits of c's objects of a type that other lacks.
func (c *cover) without(other *cover, t object.Type) bitmap.Set {
	bits := c.index.OfType(t)
	bits.And(c.bits)
	bits.AndNot(other.bits)
	return bits
}

func (c *cover) numbers(bits bitmap.Set) bitmap.Set {
	numbers := bits.Below(c.head)
	for bit := range bits.From(c.head) {
		numbers.Add(c.space.number(c.index.ID(bit)))
	}
	return numbers
}

// appendHints adds hints made of the file's hashes of paths. They match those
// of no walk, but do group the versions of a file.
func (c *cover) appendHints(hints []hinted, bits bitmap.Set) []hinted {
	for bit := range bits.From(0) {
		n := bit
		if bit >= c.head {
			n = c.space.number(c.index.ID(bit))
		}
		hints = append(hints, hinted{n, pack.Hint(c.index.Name(bit))<<32 | 1})
	}
	return hints
}
