package inflate

import (
	"math/bits"
	"sync"
)

const (
	maxCodeLen = 15
	maxSymbols = 288

	// A table is indexed by this many bits. Longer codes are rare, and are
	// found by a search instead, which keeps building a table cheap.
	literalBits  = 11
	distanceBits = 9
	lengthsBits  = 7
)

// A meaning is what a table says about the next code:
//
//	bits  0-5   how many bits it takes, with the extra bits that follow it
//	bits  8-11  how many without them
//	bits 12-15  flags
//	bits 16-31  a literal, or the length or distance that the extra bits add to
type meaning uint32

const (
	isLiteral meaning = 1 << (12 + iota)
	isEnd
	isLong // The code is longer than the table's index.
	isUndefined

	isUnusual = isEnd | isLong | isUndefined
)

func (m meaning) width() uint { return uint(m & 63) }

// value adds the extra bits, given input that starts with the code.
func (m meaning) value(input uint64) int {
	return int(m>>16) + int(input&(1<<m.width()-1)>>(m>>8&15))
}

// alphabet gives each symbol's meaning, before the width of its code is added.
type alphabet [maxSymbols]meaning

var literalAlphabet, distanceAlphabet, lengthsAlphabet = alphabets()

func alphabets() (literals, distances, lengths alphabet) {
	// Each range starts where the one before ends, and they widen in steps.
	ranges := func(symbols []meaning, base, perStep int) {
		for i := range symbols {
			extra := max(i/perStep-1, 0)
			symbols[i] = meaning(base<<16 | extra)
			base += 1 << extra
		}
	}
	for i := range maxSymbols {
		literals[i], distances[i], lengths[i] = isUndefined, isUndefined, meaning(i<<16)
	}
	for i := range 256 {
		literals[i] = meaning(i<<16) | isLiteral
	}
	literals[256], literals[285] = isEnd, 258<<16
	ranges(literals[257:285], 3, 4)
	ranges(distances[:30], 1, 2)
	return literals, distances, lengths
}

// code is a canonical Huffman code: shorter codes come first, and codes of one
// length count upwards in the order of their symbols.
type code struct {
	table    [1 << literalBits]meaning
	counts   [maxCodeLen + 1]uint16
	first    [maxCodeLen + 1]uint16 // The lowest code of each length.
	symbols  [maxCodeLen + 1][maxSymbols]uint16
	alphabet *alphabet
}

// codes is the pair that a block uses.
type codes struct{ literal, distance code }

func (c *code) reset(a *alphabet) { c.counts, c.alphabet = [maxCodeLen + 1]uint16{}, a }

// add must see symbols in rising order. Length zero means unused.
func (c *code) add(symbol, length int) {
	length &= maxCodeLen
	c.symbols[length][c.counts[length]] = uint16(symbol)
	c.counts[length]++
}

// build fills the table and reports whether the lengths make a code. They must
// use up every bit pattern, with zlib's two exceptions: there may be no symbol at
// all, or a single one with a code of one bit.
//
// Input has the first bit of a code lowest, so a code of n bits recurs every
// 1<<n entries. Doubling the table before each length therefore lets every
// code be written just once.
func (c *code) build(tableBits int) bool {
	c.table[0] = isLong
	next, total := 0, 0
	for n := 1; n <= maxCodeLen; n++ {
		symbols := c.symbols[n][:c.counts[n]]
		next *= 2
		c.first[n] = uint16(next)
		if next+len(symbols) > 1<<n {
			return false
		}
		if n <= tableBits {
			copy(c.table[1<<(n-1):], c.table[:1<<(n-1)])
			width, shift := meaning(n<<8|n), uint(16-n)&15
			for i, s := range symbols {
				c.table[bits.Reverse16(uint16(next+i)<<shift)%uint16(len(c.table))] = c.alphabet[s] + width
			}
		}
		next += len(symbols)
		total += len(symbols)
	}
	return next == 1<<maxCodeLen || total <= 1 && total == int(c.counts[1])
}

// lookup returns the meaning of the code that input starts with.
func (c *code) lookup(input uint64, tableBits int) meaning {
	if m := c.table[input&(1<<tableBits-1)]; m&isLong == 0 {
		return m
	}
	reversed := bits.Reverse16(uint16(input))
	for n := tableBits + 1; n <= maxCodeLen; n++ {
		if i := reversed>>(16-n) - c.first[n]; i < c.counts[n] {
			return c.alphabet[c.symbols[n][i]] + meaning(n<<8|n)
		}
	}
	return isUndefined
}

var fixedCodes = sync.OnceValue(func() *codes {
	c := new(codes)
	c.literal.reset(&literalAlphabet)
	s := 0
	for _, run := range []struct{ end, length int }{{144, 8}, {256, 9}, {280, 7}, {288, 8}} {
		for ; s < run.end; s++ {
			c.literal.add(s, run.length)
		}
	}
	c.distance.reset(&distanceAlphabet)
	for s := range 32 {
		c.distance.add(s, 5)
	}
	c.literal.build(literalBits)
	c.distance.build(distanceBits)
	return c
})

// readCodes reads the header of a dynamic block: the code lengths of both
// alphabets as one sequence, itself in a Huffman code, with runs abbreviated.
func (d *Decoder) readCodes() error {
	literals, distances := d.take(5)+257, d.take(5)+1
	if literals > 286 || distances > 30 {
		return errBlock
	}
	if err := d.readLengthsCode(d.take(4) + 4); err != nil {
		return err
	}
	c := &d.dynamic
	c.literal.reset(&literalAlphabet)
	c.distance.reset(&distanceAlphabet)
	s, length := 0, 0
	for s < literals+distances {
		if d.count < 2*lengthsBits {
			if err := d.refill(); err != nil {
				return err
			}
		}
		m := d.lengths.table[d.bits&(1<<lengthsBits-1)]
		d.take(m.width())
		run := 1
		symbol := int(m >> 16) // 16 repeats the last length; 17 and 18 are runs of zeros.
		switch {
		case symbol < 16:
			length = symbol
		case symbol == 17:
			s, length = s+3+d.take(3), 0
			continue
		case symbol == 18:
			s, length = s+11+d.take(7), 0
			continue
		case s == 0:
			return errBlock
		default:
			run = 3 + d.take(2)
		}
		for range run {
			if s < literals {
				c.literal.add(s, length)
			} else {
				c.distance.add(s-literals, length)
			}
			s++
		}
	}
	if s > literals+distances || !c.literal.build(literalBits) || !c.distance.build(distanceBits) {
		return errBlock
	}
	return nil
}

var lengthsOrder = [...]uint8{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}

func (d *Decoder) readLengthsCode(count int) error {
	var lengths [len(lengthsOrder)]uint8
	for _, s := range lengthsOrder[:count] {
		if d.count < 3 {
			if err := d.refill(); err != nil {
				return err
			}
		}
		lengths[s] = uint8(d.take(3))
	}
	d.lengths.reset(&lengthsAlphabet)
	for s, length := range lengths {
		d.lengths.add(s, int(length))
	}
	if !d.lengths.build(lengthsBits) || int(d.lengths.counts[0]) >= len(lengths)-1 { // This code may not use build's exceptions.
		return errBlock
	}
	return nil
}
