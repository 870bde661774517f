package inflate

import "encoding/binary"

// adler32 extends a checksum, which is the sum of the bytes and the sum of
// those sums. It adds eight bytes at a time, in 16-bit lanes of a word.
func adler32(sum uint32, p []byte) uint32 {
	const (
		modulus = 65521
		lanes   = 0x00ff00ff00ff00ff
		round   = 16 * 8  // A lane of prefix would overflow in a longer one.
		stretch = 1 << 20 // The sums could overflow in a much longer one.
	)
	a, b := uint64(sum&0xffff), uint64(sum>>16)
	for len(p) >= 8 {
		for rounds := stretch / round; rounds > 0 && len(p) >= 8; rounds-- {
			n := min(len(p)&^7, round)
			var even, odd, prefix uint64
			for q := p[:n]; len(q) >= 8; q = q[8:] {
				w := binary.LittleEndian.Uint64(q)
				prefix += even + odd
				even += w & lanes
				odd += w >> 8 & lanes
			}
			// A byte counts in b once for each byte from it to the end: eight
			// times for each later word, and the rest by its place in its own.
			both := even + odd
			b += uint64(n)*a + 8*addLanes(prefix) + addLanes(even) +
				7*(both&0xffff) + 5*(both>>16&0xffff) + 3*(both>>32&0xffff) + both>>48
			a += addLanes(both)
			p = p[n:]
		}
		a, b = a%modulus, b%modulus
	}
	for _, c := range p {
		a += uint64(c)
		b += a
	}
	return uint32(b%modulus<<16 | a%modulus)
}

func addLanes(w uint64) uint64 {
	w = w&0x0000ffff0000ffff + w>>16&0x0000ffff0000ffff
	return w&0xffffffff + w>>32
}
