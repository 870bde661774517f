package reftable

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/gitkeel/gitkeel/object"
)

// writer writes a table. It takes the refs and then the logs, each in order of
// key, and writes no object blocks.
type writer struct {
	header
	out     *bufio.Writer
	pos     int // Where the open block starts.
	padding int // Owed before the next block, unless that starts the logs.

	typ        byte // Of the section being written.
	block      blockWriter
	index      []record // Of the finished blocks of this section or index level.
	refs, logs section
}

func newWriter(out io.Writer, h header) *writer {
	w := &writer{header: h, out: bufio.NewWriterSize(out, 32<<10), typ: blockRef}
	w.open(blockRef)
	return w
}

func (w *writer) open(typ byte) {
	if w.pos == 0 {
		w.block.reset(typ, w.encode())
	} else {
		w.block.reset(typ, nil)
	}
}

func (w *writer) add(typ byte, r record) error {
	if typ != w.typ {
		if err := w.endSection(&w.refs); err != nil {
			return err
		}
		w.pos, w.padding = w.pos-w.padding, 0
		w.typ, w.logs.start = typ, uint64(w.pos)
		w.open(typ)
	} else if w.block.count > 0 && bytes.Compare(r.key, w.block.lastKey) <= 0 {
		return fmt.Errorf("reftable: %w: record %.200q is out of order", object.ErrCorrupt, string(r.key))
	}
	if typ == blockRef {
		r.number -= w.min
	}
	return w.put(&r)
}

func (w *writer) put(r *record) error {
	limit := w.blockSize
	if w.block.typ == blockLog {
		// Git reads one block's worth, so leave room for deflate to add bytes.
		limit -= limit / 32
	}
	if w.block.add(r, limit) {
		return nil
	}
	if err := w.flush(); err != nil {
		return err
	}
	if !w.block.add(r, w.blockSize) {
		return fmt.Errorf("reftable: record %.200q does not fit a block of %d bytes", string(r.key), w.blockSize)
	}
	return nil
}

// flush writes the open block, if it has records, and opens another like it.
func (w *writer) flush() error {
	if w.block.count == 0 {
		return nil
	}
	data, err := w.block.finish()
	if err != nil {
		return err
	}
	_, _ = w.out.Write(make([]byte, w.padding)) // An error here comes back from the next Write.
	if _, err := w.out.Write(data); err != nil {
		return err
	}
	if w.typ == blockRef {
		w.padding = w.blockSize - len(data)
	}
	w.index = append(w.index, record{key: bytes.Clone(w.block.lastKey), number: uint64(w.pos)})
	w.pos += len(data) + w.padding
	w.open(w.block.typ)
	return nil
}

// endSection adds levels of index until one block covers the section.
func (w *writer) endSection(s *section) error {
	err := w.flush()
	for err == nil && len(w.index) > 1 {
		level := w.index
		w.index, s.index = nil, uint64(w.pos)
		w.open(blockIndex)
		for i := 0; i < len(level) && err == nil; i++ {
			err = w.put(&level[i])
		}
		if err = errors.Join(err, w.flush()); err == nil && len(w.index) == len(level) {
			err = fmt.Errorf("reftable: names too long to index in blocks of %d bytes", w.blockSize)
		}
	}
	w.index = nil
	return err
}

func (w *writer) close() error {
	last := &w.refs
	if w.typ == blockLog {
		last = &w.logs
	}
	if err := w.endSection(last); err != nil {
		return err
	}
	footer := w.encode()
	if w.pos == 0 {
		_, _ = w.out.Write(footer)
	}
	for _, position := range [...]uint64{w.refs.index, 0, 0, w.logs.start, w.logs.index} {
		footer = binary.BigEndian.AppendUint64(footer, position)
	}
	_, _ = w.out.Write(binary.BigEndian.AppendUint32(footer, crc32.ChecksumIEEE(footer)))
	return w.out.Flush()
}
