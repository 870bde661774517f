package pack

import (
	"context"
	"hash/crc32"
	"math/bits"
	"sort"
	"sync"

	"github.com/gitkeel/gitkeel/object"
)

// selection is the chosen objects of one pack.
type selection struct {
	pack  *Pack
	ranks []uint64
	count int

	order   *Order
	trusted bool        // The pack has been scrubbed lately.
	runs    []copiedRun // In order.
}

// copiedRun is a stretch of the source in which every entry was copied, and
// starts shift bytes later in the new pack.
type copiedRun struct{ start, end, shift int64 }

// next returns the first chosen rank that is not below rank, or -1.
func (s *selection) next(rank int) int {
	for i := rank / 64; i < len(s.ranks); i, rank = i+1, 64*(i+1) {
		if word := s.ranks[i] >> (rank % 64); word != 0 {
			rank += bits.TrailingZeros64(word)
			if rank < s.pack.Len() {
				return rank
			}
			break
		}
	}
	return -1
}

// copiedTo returns where the entry at an offset went, or zero.
func (s *selection) copiedTo(offset int64) int64 {
	i := len(s.runs) - 1
	if i >= 0 && offset < s.runs[i].start {
		i = sort.Search(i, func(i int) bool { return s.runs[i].start > offset }) - 1
	}
	if i < 0 || offset >= s.runs[i].end {
		return 0
	}
	return offset + s.runs[i].shift
}

func (s *selection) noteCopied(start, end, shift int64) {
	if last := len(s.runs) - 1; last >= 0 && s.runs[last].end == start && s.runs[last].shift == shift {
		s.runs[last].end = end
	} else {
		s.runs = append(s.runs, copiedRun{start, end, shift})
	}
}

// copyFile writes a pack as it is, checksum and all.
func (b *build) copyFile(p *Pack) error {
	b.out.sink.sum, b.out.stats.Checksum = nil, p.Checksum()
	if err := b.copyRange(p, 0, p.size); err != nil {
		return err
	}
	return b.out.finish()
}

// copyEntries writes all of a pack's entries. They keep their distances.
func (b *build) copyEntries(s *selection) error {
	s.noteCopied(packHeaderSize, s.pack.entriesEnd(), b.out.stats.Bytes-packHeaderSize)
	if err := b.out.buffer.Flush(); err != nil { // Full blocks pass an empty buffer by.
		return err
	}
	return b.copyRange(s.pack, packHeaderSize, s.pack.entriesEnd())
}

// copyRange copies a range that holds all of a pack's entries.
func (b *build) copyRange(p *Pack, start, end int64) error {
	for at, blocks := start, 1; at < end; blocks++ {
		data, err := b.in.read(p, at, end, end)
		if err != nil {
			return err
		}
		if _, err := b.out.Write(data); err != nil {
			return err
		}
		at += int64(len(data))
		if blocks%64 == 0 && at < end {
			b.out.report(b.out.stats.Objects + int(float64(p.Len())*float64(at)/float64(end)))
		}
	}
	b.out.stats.Objects += p.Len()
	b.out.stats.Reused += p.Len()
	return nil
}

// copySelected copies, in order, the chosen entries that are whole or whose
// base it has copied. The others become items.
func (b *build) copySelected(ctx context.Context, s *selection) error {
	var e entry
	var ahead int64
	for rank := s.next(0); rank >= 0; rank = s.next(rank + 1) {
		e = entry{offset: s.order.Offset(rank), end: s.order.Offset(rank + 1)}
		if !s.order.spans(e.offset, e.end) {
			return s.pack.named(errOrderChanged)
		}
		if e.end > ahead {
			ahead = s.readAhead(rank)
		}
		usable, err := b.usable(ctx, s, rank, ahead)
		if err != nil {
			return err
		}
		if !usable {
			continue
		}
		head, err := b.in.read(s.pack, e.offset, e.end, ahead)
		if err != nil {
			return err
		}
		if err := e.parse(b.format, head); err != nil {
			return s.pack.named(atOffset(e.offset, err))
		}
		var baseOffset int64
		if e.isDelta() {
			if baseOffset, err = b.findCopiedBase(s, &e); err != nil {
				return s.pack.named(err)
			}
		}
		if e.isDelta() && baseOffset == 0 || b.holdWhole(s, rank, &e) {
			b.items = append(b.items, b.storedItem(s, rank, &e))
			continue
		}
		if b.opts.RefDeltas {
			s.noteCopied(e.offset, e.end, 0) // Nothing asks where it went, and runs stay long.
		} else {
			s.noteCopied(e.offset, e.end, b.out.stats.Bytes-e.offset)
		}
		if err := b.out.begin(e.kind, e.size, e.baseID, baseOffset); err != nil {
			return err
		}
		if err := b.copyData(s, rank, &e); err != nil {
			return err
		}
	}
	return nil
}

// readAhead returns how far one read should go from a chosen entry: over the
// chosen ones that follow closely, as far as the window holds.
func (s *selection) readAhead(rank int) int64 {
	const maxGap = 8 << 10 // Cheaper to read than to skip.
	start, end := s.order.Offset(rank), s.order.Offset(rank+1)
	for rank = s.next(rank + 1); rank >= 0; rank = s.next(rank + 1) {
		next := s.order.Offset(rank + 1)
		if next-start > windowSize || s.order.Offset(rank)-end > maxGap {
			break
		}
		end = next
	}
	return min(end, s.order.end)
}

// findCopiedBase returns where a delta's base was written, or zero. It sets
// e.baseID if the receiver needs that.
func (b *build) findCopiedBase(s *selection, e *entry) (int64, error) {
	if e.kind == kindOfsDelta && !b.opts.RefDeltas {
		return s.copiedTo(e.baseOffset), nil
	}
	rank, err := s.pack.baseRank(s.order, e)
	if err != nil {
		return 0, err
	}
	e.baseID = s.pack.index.ID(s.order.Pos(rank))
	return s.copiedTo(s.order.Offset(rank)), nil
}

// holdWhole reports whether a whole entry should wait for the search, because
// the receiver has another version of it. If not, and it has a hint, it is
// noted as a base for others, at the place where it is about to be written.
func (b *build) holdWhole(s *selection, rank int, e *entry) bool {
	if len(b.hints) == 0 || e.kind != object.TypeTree && e.kind != object.TypeBlob {
		return false
	}
	hint, ok := b.hint(s.pack.index.ID(s.order.Pos(rank)))
	if ok && !b.baseHints[hint] {
		it := b.storedItem(s, rank, e)
		it.role, it.offset = roleWritten, b.out.stats.Bytes
		b.anchors = append(b.anchors, it)
		return false
	}
	return ok
}

// copyItem copies a stored item whose base, if it has one, is written.
func (b *build) copyItem(it *item) error {
	var e entry
	if err := it.from.pack.peek(it.from.order, int(it.rank), &e); err != nil {
		return it.from.pack.named(err)
	}
	if err := b.out.beginItem(it, e.size); err != nil {
		return err
	}
	return b.copyData(it.from, int(it.rank), &e)
}

// copyData completes an entry with a stored one's zlib stream.
func (b *build) copyData(s *selection, rank int, e *entry) error {
	var crc uint32
	for at := e.offset; at < e.end; {
		data, err := b.in.read(s.pack, at, e.end, e.end)
		if err != nil {
			return err
		}
		if b.opts.Verify {
			crc = crc32.Update(crc, crc32.IEEETable, data)
		}
		if _, err := b.out.Write(data[max(e.dataOffset-at, 0):]); err != nil {
			return err
		}
		at += int64(len(data))
	}
	var id object.ID
	if b.opts.Verify {
		pos := s.order.Pos(rank)
		id = s.pack.index.ID(pos)
		if crc != s.pack.index.crc(pos) {
			return s.pack.named(atOffset(e.offset, errCRC))
		}
	}
	b.out.stats.Reused++
	b.out.end(id)
	return nil
}

const (
	windowSize = 2 * blockSize

	// A shorter read goes through the mapping, where it needs no system call.
	// A longer one does not, so that it does not stay resident.
	maxMappedRead = 16 << 10
)

var windowBuffers = sync.Pool{New: func() any { return new([windowSize]byte) }}

// window is the part of a source pack that is at hand.
type window struct {
	pack   *Pack
	start  int64
	data   []byte
	buffer *[windowSize]byte
}

// read returns the bytes from start to end, or the first windowSize of them.
// If it must fetch them, it fetches those up to ahead too. They are valid until
// the next call.
func (w *window) read(p *Pack, start, end, ahead int64) (_ []byte, err error) {
	end, ahead = min(end, start+windowSize), min(max(ahead, end), start+windowSize)
	if p != w.pack || start < w.start || end > w.start+int64(len(w.data)) {
		w.pack, w.start = p, start
		if ahead-start <= maxMappedRead {
			w.data, err = p.span(start, ahead)
		} else {
			if w.buffer == nil {
				w.buffer = windowBuffers.Get().(*[windowSize]byte)
			}
			w.data = w.buffer[:ahead-start]
			err = readAt(p.file, w.data, start)
		}
		if err != nil {
			w.pack = nil
			return nil, p.named(err)
		}
	}
	return w.data[start-w.start : end-w.start], nil
}

func (w *window) close() {
	if w.buffer != nil {
		windowBuffers.Put(w.buffer)
	}
}
