package gitindex

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/gitkeel/gitkeel/object"
)

var errTruncated = fmt.Errorf("%w: the index ends in the middle of a record", object.ErrCorrupt)

// cursor reads big-endian fields. After its first error it returns zeros.
type cursor struct {
	data   []byte
	format object.Format
	err    error
}

func (c *cursor) more() bool { return c.err == nil && len(c.data) > 0 }

func (c *cursor) fail(err error) {
	if c.err == nil {
		c.data, c.err = nil, err
	}
}

func (c *cursor) take(n uint32) []byte {
	if uint64(n) > uint64(len(c.data)) {
		c.fail(errTruncated)
		return nil
	}
	b := c.data[:n]
	c.data = c.data[n:]
	return b
}

func (c *cursor) uint16() uint16 {
	b := c.take(2)
	if c.err != nil {
		return 0
	}
	return binary.BigEndian.Uint16(b)
}

func (c *cursor) uint32() uint32 {
	b := c.take(4)
	if c.err != nil {
		return 0
	}
	return binary.BigEndian.Uint32(b)
}

func (c *cursor) id() object.ID {
	b := c.take(uint32(c.format.Size()))
	if c.err != nil {
		return object.ID{}
	}
	return c.format.ID(b)
}

func (c *cursor) skipVarint() {
	for b := c.take(1); c.err == nil && b[0] >= 0x80; {
		b = c.take(1)
	}
}

// until returns the bytes before the next end, and passes that too.
func (c *cursor) until(end byte) []byte {
	b, rest, ok := bytes.Cut(c.data, []byte{end})
	c.data = rest
	if !ok {
		c.fail(errTruncated)
		return nil
	}
	return b
}

// number reads digits and their end.
func (c *cursor) number(end byte, base int) int64 {
	digits := c.until(end)
	n, err := strconv.ParseInt(string(digits), base, 64)
	if err != nil {
		c.fail(fmt.Errorf("%w: the index has %.20q for a number", object.ErrCorrupt, digits))
	}
	return n
}
