package bitmap

import (
	"iter"
	"math/bits"
)

// Set is an uncompressed set of small numbers: n is bit n%64 of word n/64.
// It grows as needed. It is not safe for concurrent use.
type Set []uint64

// NewSet returns an empty set with room for the numbers below n.
func NewSet(n int) Set { return make(Set, wordsFor(n)) }

func wordsFor(n int) int { return (n + 63) / 64 }

// Has reports whether n is in the set.
func (s Set) Has(n int) bool { return n>>6 < len(s) && s[n>>6]&(1<<(n&63)) != 0 }

// Add adds n and reports whether it was new.
func (s *Set) Add(n int) bool {
	if s.Has(n) {
		return false
	}
	s.grow(n>>6 + 1)
	(*s)[n>>6] |= 1 << (n & 63)
	return true
}

// Remove takes n out.
func (s Set) Remove(n int) {
	if n>>6 < len(s) {
		s[n>>6] &^= 1 << (n & 63)
	}
}

func (s *Set) grow(words int) {
	if words > len(*s) {
		*s = append(*s, make(Set, words-len(*s))...)
	}
}

// Or adds the members of other.
func (s *Set) Or(other Set) {
	s.grow(len(other))
	for i, w := range other {
		(*s)[i] |= w
	}
}

// And takes out what is not in other.
func (s Set) And(other Set) {
	n := min(len(s), len(other))
	for i := range n {
		s[i] &= other[i]
	}
	clear(s[n:])
}

// AndNot takes out the members of other.
func (s Set) AndNot(other Set) {
	for i := range min(len(s), len(other)) {
		s[i] &^= other[i]
	}
}

// Count returns the number of members.
func (s Set) Count() (n int) {
	for _, w := range s {
		n += bits.OnesCount64(w)
	}
	return n
}

// From yields the members that are at least first, in ascending order.
func (s Set) From(first int) iter.Seq[int] {
	return func(yield func(int) bool) {
		mask := ^uint64(0) << (first & 63)
		for i := first >> 6; i < len(s); i, mask = i+1, ^uint64(0) {
			for w := s[i] & mask; w != 0; w &= w - 1 {
				if !yield(i<<6 + bits.TrailingZeros64(w)) {
					return
				}
			}
		}
	}
}

// Below returns a copy of the set without the members that are n or more.
func (s Set) Below(n int) Set {
	low := NewSet(n)
	copy(low, s)
	if n&63 != 0 {
		low[n>>6] &= 1<<(n&63) - 1
	}
	return low
}
