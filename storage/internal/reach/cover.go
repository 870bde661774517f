package reach

import (
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/bitmap"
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
	if b == nil {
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

// without returns the numbers of c's objects of a type that other lacks.
func (c *cover) without(other *cover, t object.Type) bitmap.Set {
	bits := c.index.OfType(t)
	bits.And(c.bits)
	bits.AndNot(other.bits)
	numbers := bits.Below(c.head)
	for bit := range bits.From(c.head) {
		numbers.Add(c.space.number(c.index.ID(bit)))
	}
	return numbers
}
