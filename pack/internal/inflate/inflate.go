// Package inflate decompresses zlib streams (RFC 1950 and 1951) from one slice
// into another.
//
// A pack holds many small streams whose inflated size is known. For those, a
// general decompressor spends most of its time setting up, and copying through
// a window. This one has no window, builds its tables cheaply, and says exactly
// where a stream ended. It accepts what zlib accepts. BenchmarkInflate
// compares it with the general decompressor that the project also uses.
//
// A stream is a header, blocks, and a checksum of the output. A block is either
// stored as it is, or a row of Huffman codes. Each code stands for a literal
// byte, or for a match: a length and a distance that repeat earlier output.
// code.go turns a block's header into lookup tables, and block.go decodes with
// them. Matches are copied within the caller's slice, which is why no window is
// needed.
package inflate

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/bits"

	"github.com/gitkeel/gitkeel/object"
)

// Lookahead is how many bytes a [Source] must supply unless its input ends.
const Lookahead = 16

// MaxRatio bounds how many bytes one byte of a stream can inflate to.
const MaxRatio = 1032

// Source supplies input that is not all in memory.
type Source interface {
	// More drops the first used bytes of the current input, and returns input
	// that starts with the rest of it.
	More(used int) ([]byte, error)
}

var (
	errTruncated = corrupt("is cut short")
	errHeader    = corrupt("has no zlib header")
	errBlock     = corrupt("has a malformed block header")
	errCode      = corrupt("uses an undefined code")
	errDistance  = corrupt("refers to bytes before its start")
	errChecksum  = corrupt("does not match its Adler-32")
	errShort     = corrupt("holds less than its declared size")
	errLong      = corrupt("holds more than its declared size")
)

func corrupt(why string) error { return fmt.Errorf("%w: compressed data %s", object.ErrCorrupt, why) }

type state uint8

const (
	atStart state = iota
	atBlock
	inStored
	inCoded
	atTrailer
)

// Decoder inflates one stream after another. It is large, so reuse it. It is
// not safe for concurrent use.
type Decoder struct {
	in    []byte
	pos   int    // The next byte to load.
	bits  uint64 // Loaded bits, the next one lowest.
	count uint   // How many of those bits come from bytes before pos.

	// Input is loaded a word at a time. Its last bytes are therefore copied to
	// tail, where zeros follow them. Fill checks afterwards that none of the zeros
	// was used.
	source         Source
	tail           [2 * Lookahead]byte
	inTail         bool
	tailAt, tailTo int // Where tail came from, and how much of it is real.

	state    state
	last     bool // This is the final block.
	pending  int  // Bytes left of a stored block, or of a match.
	distance int  // How far back that match copies from.
	adler    uint32

	codes   *codes // The fixed ones, or dynamic.
	dynamic codes
	lengths code
}

// Reset starts a stream at in. If source is nil, in is all the input there is.
func (d *Decoder) Reset(in []byte, source Source) {
	d.in, d.pos, d.bits, d.count = in, 0, 0, 0
	d.source, d.inTail = source, false
	d.state, d.pending, d.adler = atStart, 0, 1
}

// Used returns how much of the current input a finished stream took.
func (d *Decoder) Used() int {
	used := d.pos - int(d.count/8)
	if d.inTail {
		used += d.tailAt
	}
	return used
}

// Decode inflates the whole stream, which must fill dst exactly.
func (d *Decoder) Decode(dst []byte) error {
	_, err := d.finish(dst, 0)
	return err
}

// finish inflates the rest of the stream, which must end exactly where dst does.
func (d *Decoder) finish(dst []byte, at int) (int, error) {
	at, err := d.Fill(dst, at)
	switch {
	case err == nil:
		return at, errLong
	case err != io.EOF:
		return at, err
	case at < len(dst):
		return at, errShort
	default:
		return at, nil
	}
}

// Fill inflates into dst from at onwards, and returns where it stopped. What
// comes before at must be the latest output: all of it, or 32 KiB. The error is
// nil if more output needs room, and [io.EOF] at the checked end of the stream.
func (d *Decoder) Fill(dst []byte, at int) (_ int, err error) {
	start, full := at, false
	for err == nil && !full && d.state != atTrailer {
		switch d.state {
		case atStart:
			err = d.streamHeader()
		case atBlock:
			err = d.blockHeader()
		case inStored:
			at, err = d.stored(dst, at)
			full = d.state == inStored
		case inCoded:
			at, err = d.coded(dst, at)
			full = d.state == inCoded
		}
	}
	if err == nil {
		d.adler = adler32(d.adler, dst[start:at])
		if !full {
			err = d.trailer()
		}
	}
	if d.inTail && d.Used() > d.tailAt+d.tailTo {
		err = errTruncated
	}
	return at, err
}

func (d *Decoder) streamHeader() error {
	if err := d.refill(); err != nil {
		return err
	}
	const deflate, dictionary = 8, 0x20
	method, flags := d.take(8), d.take(8)
	if method&15 != deflate || method>>4 > 7 || flags&dictionary != 0 || (method<<8|flags)%31 != 0 {
		return errHeader
	}
	d.state = atBlock
	return nil
}

func (d *Decoder) blockHeader() error {
	if err := d.refill(); err != nil {
		return err
	}
	d.last = d.take(1) == 1
	switch d.take(2) {
	case 0:
		d.take(d.count % 8)
		size, complement := d.take(16), d.take(16)
		if size != complement^0xffff {
			return errBlock
		}
		d.state, d.pending = inStored, size
		return nil
	case 1:
		d.state, d.codes = inCoded, fixedCodes()
		return nil
	case 2:
		d.state, d.codes = inCoded, &d.dynamic
		return d.readCodes()
	}
	return errBlock
}

func (d *Decoder) endBlock() {
	d.state = atBlock
	if d.last {
		d.state = atTrailer
	}
}

func (d *Decoder) stored(dst []byte, at int) (int, error) {
	d.unload()
	for d.pending > 0 {
		if at == len(dst) {
			return at, nil
		}
		if d.pos == len(d.in) {
			if err := d.more(); err != nil {
				return at, err
			}
		}
		n := copy(dst[at:], d.in[d.pos:min(len(d.in), d.pos+d.pending)])
		at, d.pos, d.pending = at+n, d.pos+n, d.pending-n
	}
	d.endBlock()
	return at, nil
}

func (d *Decoder) trailer() error {
	if err := d.refill(); err != nil {
		return err
	}
	d.take(d.count % 8)
	if bits.ReverseBytes32(uint32(d.take(32))) != d.adler {
		return errChecksum
	}
	return io.EOF
}

// take consumes n loaded bits.
func (d *Decoder) take(n uint) int {
	v := d.bits & (1<<(n&63) - 1)
	d.bits >>= n & 63
	d.count -= n
	return int(v)
}

// refill makes count at least 56. It loads a whole word, but advances only past
// the bytes that fit whole. The surplus bits are those that the next load puts
// in the same place, so they do no harm.
func (d *Decoder) refill() error {
	if d.pos+8 > len(d.in) {
		if err := d.more(); err != nil {
			return err
		}
	}
	d.bits |= binary.LittleEndian.Uint64(d.in[d.pos:]) << (d.count & 63)
	d.pos += int(63-d.count) >> 3
	d.count |= 56
	return nil
}

// unload gives whole loaded bytes back to the input.
func (d *Decoder) unload() {
	d.pos -= int(d.count / 8)
	d.count %= 8
	d.bits &= 1<<d.count - 1
}

// more makes at least Lookahead bytes available.
func (d *Decoder) more() (err error) {
	if d.inTail {
		return errTruncated
	}
	d.unload()
	if d.source != nil {
		d.in, err = d.source.More(d.pos)
		d.pos = 0
		if err != nil {
			return err
		}
	}
	if rest := d.in[d.pos:]; len(rest) < Lookahead {
		clear(d.tail[:])
		d.inTail, d.tailAt, d.tailTo = true, d.pos, copy(d.tail[:], rest)
		d.in, d.pos = d.tail[:], 0
	}
	return nil
}
