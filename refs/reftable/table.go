package reftable

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// A table is an immutable file:
//
//	header, ref blocks, their index, object blocks, their index, log blocks, their index, footer
//
// Any part between header and footer may be missing. An index has the last key
// of each block, and may have several levels; its root comes last.
type table struct {
	header
	name       string
	data       []byte // Without the footer.
	refs, logs section

	users atomic.Int32 // The versions of the stack that list it.
	unmap func() error
}

// section says where the blocks of one type are.
type section struct {
	present      bool
	start, index uint64 // The index is at 0 if there is none.
}

// header is "REFT" VERSION uint24(block size) uint64(min) uint64(max). Version 1
// means SHA-1; version 2 adds "sha1" or "s256".
type header struct {
	format    object.Format
	blockSize int    // What blocks are padded to, or 0.
	min, max  uint64 // The range of update indexes.
	size      int
}

// The footer repeats the header, gives the positions of the ref index, object
// blocks, object index, log blocks and log index, and ends with its own CRC-32.
const (
	magic        = "REFT"
	headerSizeV1 = 24
	headerSizeV2 = 28
	footerTail   = 5*8 + 4
)

func (h header) encode() []byte {
	version, hash := byte(1), ""
	if h.format == object.SHA256 {
		version, hash = 2, "s256"
	}
	b := appendUint24(append([]byte(magic), version), h.blockSize)
	return append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, h.min), h.max), hash...)
}

func parseTable(name string, f object.Format, data []byte) (t *table, err error) {
	defer vfs.Guard().Recover(&err, name)
	t = &table{name: name}
	if len(data) < 2*headerSizeV1+footerTail || string(data[:4]) != magic {
		return nil, t.corrupt("not a reftable")
	}
	be := binary.BigEndian
	t.header = header{blockSize: uint24(data[5:]), min: be.Uint64(data[8:]), max: be.Uint64(data[16:]), size: headerSizeV2}
	version, hash := data[4], string(data[headerSizeV1:headerSizeV2])
	switch {
	case version == 1:
		t.size = headerSizeV1
	case version == 2 && hash == "s256":
		t.format = object.SHA256
	case version != 2 || hash != "sha1":
		return nil, t.corrupt("unknown version %d or hash function", version)
	}
	if t.format != f {
		return nil, t.corrupt("it holds %s ids, not %s", t.format, f)
	}
	end := len(data) - t.size - footerTail
	footer, sum := data[end:len(data)-4], be.Uint32(data[len(data)-4:])
	if end < t.size || !bytes.HasPrefix(footer, data[:t.size]) || crc32.ChecksumIEEE(footer) != sum {
		return nil, t.corrupt("truncated, or its header or footer is damaged")
	}
	t.data = data[:end]
	position := func(i int) uint64 { return be.Uint64(footer[t.size+8*i:]) }
	first := data[t.size]
	if end > t.size && first != blockRef && first != blockLog {
		return nil, t.corrupt("unknown block type %q", first)
	}
	t.refs = section{present: first == blockRef, index: position(0)}
	t.logs = section{present: first == blockLog || position(3) > 0, start: position(3), index: position(4)}
	return t, nil
}

func (t *table) corrupt(format string, args ...any) error {
	return fmt.Errorf("reftable %s: %w: %s", t.name, object.ErrCorrupt, fmt.Sprintf(format, args...))
}

// weight is the table's size for the purpose of compaction.
func (t *table) weight() int { return len(t.data) - t.size + 1 }

// cursor reads the records of one section in order. Its user holds vfs.Guard.
type cursor struct {
	record // The present one, if valid. It lasts until the cursor moves.
	valid  bool

	table *table
	block block
	start uint64 // The block's position.
	pos   int    // The next record's offset in the block.
}

// seek moves to the first record of a type whose key is not below key.
func (c *cursor) seek(t *table, typ byte, key []byte) error {
	s := t.refs
	if typ == blockLog {
		s = t.logs
	}
	c.table, c.valid = t, false
	if !s.present {
		return nil
	}
	err := c.load(max(s.index, s.start))
	for err == nil && c.block.typ == blockIndex {
		index := c.start
		if err = c.find(key); err != nil || !c.valid {
			return err
		}
		if c.number >= index {
			return c.malformed() // Blocks come before their index, so the descent ends.
		}
		err = c.load(c.number)
	}
	if err != nil {
		return err
	}
	if c.block.typ != typ {
		return c.malformed()
	}
	return c.find(key)
}

func (c *cursor) malformed() error { return c.table.corrupt("%v at offset %d", errBadBlock, c.start) }

func (c *cursor) load(start uint64) (err error) {
	skip := 0
	c.start, c.valid = start, false
	if start == 0 {
		skip = c.table.size
	}
	if c.block, err = parseBlock(c.table.data[min(start, uint64(len(c.table.data))):], skip); err != nil {
		return c.malformed()
	}
	c.pos, c.key = c.block.first, c.key[:0]
	return nil
}

// find moves to the first record whose key is not below key. It starts in the block
// just loaded, and goes on through the later ones of that type.
func (c *cursor) find(key []byte) (err error) {
	for {
		if c.pos, err = c.block.restartBefore(key); err != nil {
			return c.malformed()
		}
		for c.pos < len(c.block.records) {
			if err := c.next(); err != nil || bytes.Compare(c.key, key) >= 0 {
				return err
			}
		}
		if ok, err := c.nextBlock(); !ok {
			return err
		}
	}
}

func (c *cursor) next() error {
	if c.pos == len(c.block.records) {
		if ok, err := c.nextBlock(); !ok {
			return err
		}
	}
	d := decoder{data: c.block.records[c.pos:]}
	d.record(&c.record, c.block.typ, c.table.format)
	c.pos, c.valid = len(c.block.records)-len(d.data), !d.bad
	if d.bad {
		return c.malformed()
	}
	if c.block.typ == blockRef {
		c.number += c.table.min
	}
	return nil
}

// nextBlock loads the following block, and reports false if the section has none.
func (c *cursor) nextBlock() (bool, error) {
	c.valid = false
	data, next := c.table.data, int(c.start)+c.block.size
	if next < len(data) && data[next] == 0 && c.block.size < c.table.blockSize {
		next = int(c.start) + c.table.blockSize // Padding.
	}
	if next >= len(data) {
		return false, nil
	}
	if data[next] == c.block.typ {
		err := c.load(uint64(next))
		return err == nil, err
	}
	if bytes.IndexByte([]byte("iog"), data[next]) < 0 {
		return false, c.table.corrupt("unexpected block type %q at offset %d", data[next], next)
	}
	return false, nil
}
