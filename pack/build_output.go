package pack

import (
	"bufio"
	"context"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"sync"

	"github.com/gitkeel/gitkeel/object"
)

var outputBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, blockSize) }}

// output frames the entries of a new pack, and keeps count.
type output struct {
	builder *Builder
	buffer  *bufio.Writer
	sink    sink
	stats   Stats
	header  [maxEntryHeader]byte

	index []indexEntry // Nil unless the pack is kept.
	start int64        // Of the current entry.
	crc   uint32
}

// sink is where the buffer drains.
type sink struct {
	ctx context.Context
	w   io.Writer
	sum hash.Hash // Nil if the checksum is known.
}

func (s *sink) Write(p []byte) (int, error) {
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	if s.sum != nil {
		s.sum.Write(p)
	}
	return s.w.Write(p)
}

func (o *output) open(ctx context.Context, w io.Writer, b *Builder, keep bool) {
	o.builder, o.sink = b, sink{ctx, w, b.format.NewChecksum()}
	o.buffer = outputBuffers.Get().(*bufio.Writer)
	o.buffer.Reset(&o.sink)
	if keep {
		o.index = make([]indexEntry, 0, b.count)
	}
}

func (o *output) close() {
	o.buffer.Reset(nil)
	outputBuffers.Put(o.buffer)
}

func (o *output) Write(p []byte) (int, error) {
	o.stats.Bytes += int64(len(p))
	if o.index != nil {
		o.crc = crc32.Update(o.crc, crc32.IEEETable, p)
	}
	return o.buffer.Write(p)
}

// begin writes an entry's header. A delta, of either kind, names its base by
// offset if that is not zero and the receiver allows it, and else by id.
func (o *output) begin(kind object.Type, size int64, baseID object.ID, baseOffset int64) error {
	o.start, o.crc = o.stats.Bytes, 0
	header := o.header[:0]
	switch {
	case kind.Valid():
		header = appendEntryHeader(header, kind, size)
	case baseOffset == 0 || o.builder.opts.RefDeltas:
		header = append(appendEntryHeader(header, kindRefDelta, size), baseID.Bytes()...)
	default:
		header = appendDistance(appendEntryHeader(header, kindOfsDelta, size), o.start-baseOffset)
	}
	_, err := o.Write(header)
	return err
}

// beginItem is begin for an item, which is a delta if it has a base.
func (o *output) beginItem(it *item, size int64) error {
	it.offset = o.stats.Bytes
	if it.base != nil {
		return o.begin(kindOfsDelta, size, it.base.ID, it.base.offset)
	}
	return o.begin(it.Type, size, object.ID{}, 0)
}

// end completes an entry. Its id is needed only if the pack is kept.
func (o *output) end(id object.ID) {
	if o.index != nil {
		o.index = append(o.index, indexEntry{offset: o.start, crc: o.crc, id: id})
	}
	o.stats.Objects++
	if o.stats.Objects%1024 == 0 && o.stats.Objects < o.builder.count {
		o.report(o.stats.Objects)
	}
}

func (o *output) report(done int) {
	if progress := o.builder.opts.Progress; progress != nil {
		progress("Writing objects", int64(done), int64(o.builder.count))
	}
}

// finish writes the trailer.
func (o *output) finish() error {
	if o.stats.Objects != o.builder.count {
		return fmt.Errorf("wrote %d of %d objects: the selection changed", o.stats.Objects, o.builder.count)
	}
	if err := o.buffer.Flush(); err != nil {
		return err
	}
	if o.sink.sum != nil {
		o.stats.Checksum = o.builder.format.ID(o.sink.sum.Sum(nil))
		o.stats.Bytes += int64(o.builder.format.Size())
		if _, err := o.sink.w.Write(o.stats.Checksum.Bytes()); err != nil {
			return err
		}
	}
	o.report(o.stats.Objects)
	return nil
}
