package pack

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/internal/delta"
	"github.com/gitkeel/gitkeel/pack/internal/inflate"
)

// progressStep is how many objects pass between reports.
const progressStep = 256

// scanner is an indexer's pass over the stream.
type scanner struct {
	*indexer
	in      input
	x       *expander
	window  scanWindow
	hashers hashers
	recent  []windowed // By rank.
}

// windowed says where in the window an object was put.
type windowed struct {
	at    int64 // Negative if it never was.
	size  int32
	depth uint16
	typ   object.Type
}

func (ix *indexer) scan(ctx context.Context, r io.Reader, w io.Writer) error {
	s := &scanner{indexer: ix, x: getExpander(), hashers: hashers{ix: ix}}
	s.in = input{ctx: ctx, r: r, w: w, sum: ix.format.NewChecksum(), maxSize: ix.opts.MaxSize}
	s.in.buf = make([]byte, 0, minInputBuffer)
	defer s.x.put()
	defer s.hashers.stop()

	head, err := s.in.take(packHeaderSize)
	if err != nil {
		return err
	}
	count, err := parsePackHeader(head)
	if err != nil {
		return err
	}
	if int64(count) > ix.opts.MaxObjects {
		return &LimitError{"MaxObjects", ix.opts.MaxObjects, fmt.Sprintf("a pack of %d objects", count)}
	}
	s.in.takeCRC() // The pack's header is no part of the first entry.
	ix.received = int(count)
	for rank := range ix.received {
		if rank%progressStep == 0 {
			ix.opts.Progress("Receiving objects", int64(rank), int64(count))
		}
		if rank == cap(ix.entries) {
			// The declared count may be a lie, so the slices grow only as entries arrive.
			more := int(towards(int64(count), max(int64(rank)+1, 256))) - rank
			ix.entries = slices.Grow(ix.entries, more)
			ix.bases = slices.Grow(ix.bases, more)
			s.recent = slices.Grow(s.recent, more)
		}
		if err := cmp.Or(s.scanEntry(int32(rank)), s.hashers.err, ctx.Err()); err != nil {
			return err
		}
	}
	ix.end = s.in.offset()
	sum, err := s.in.trailer()
	if err != nil {
		return err
	}
	ix.checksum = ix.format.ID(sum)
	ix.opts.Progress("Receiving objects", int64(count), int64(count))
	s.hashers.finishBefore(math.MaxInt64)
	return s.hashers.err
}

// scanEntry consumes the next entry.
func (s *scanner) scanEntry(rank int32) error {
	e := entry{offset: s.in.offset()}
	s.entries = append(s.entries, indexEntry{offset: e.offset})
	s.bases, s.recent = append(s.bases, none), append(s.recent, windowed{at: -1})

	// The shortest entry has nine bytes, and the trailer follows.
	b, err := s.in.unread(9 + s.format.Size())
	if err != nil {
		return err
	}
	if len(b) < 9+s.format.Size() {
		return errEarlyEnd
	}
	if err := e.parse(s.format, b); err != nil {
		return atOffset(e.offset, err)
	}
	header := int(e.dataOffset - e.offset)
	s.in.pos += header
	s.x.z.Reset(b[header:], &s.in)
	if e.isDelta() {
		err = s.scanDelta(rank, &e)
	} else {
		err = s.scanWhole(rank, &e)
	}
	if err != nil {
		return atOffset(e.offset, err)
	}
	s.in.pos += s.x.z.Used()
	s.entries[rank].crc = s.in.takeCRC()
	return nil
}

// scanWhole inflates an entry that is no delta. A large one is hashed as it streams by.
func (s *scanner) scanWhole(rank int32, e *entry) (err error) {
	r := rebuilt{node: rank, typ: e.kind, size: e.size}
	if err := s.admit(&r); err != nil {
		return err
	}
	if r.size > maxWindowed {
		r.stream, r.hasher = inflate.NewReader(&s.x.z, r.size), s.format.NewHasher(r.typ, r.size)
		s.entries[rank].id, err = s.identify(&r)
		return err
	}
	at := s.reserve(&r)
	if err := s.x.z.Decode(r.data); err != nil {
		return err
	}
	s.publish(&r, at)
	return nil
}

// scanDelta inflates a delta, and applies it if its base is still in the window.
// Otherwise it leaves the delta to the resolver.
func (s *scanner) scanDelta(rank int32, e *entry) (err error) {
	if err := s.recordBase(rank, e); err != nil {
		return err
	}
	s.deferred++
	if e.size > maxWindowed {
		_, err = copyLarge(io.Discard, inflate.NewReader(&s.x.z, e.size))
		return err
	}
	s.x.delta = sized(s.x.delta, e.size)
	if err := s.x.z.Decode(s.x.delta); err != nil || s.bases[rank] == baseUnknown {
		return err
	}
	base := s.recent[s.bases[rank]]
	r := rebuilt{node: rank, typ: base.typ, depth: int(base.depth) + 1}
	if r.size, err = delta.ResultSize(s.x.delta); err != nil {
		return err
	}
	// Too much expansion is no error yet, since more input may make up for it.
	if r.size > maxWindowed || r.depth > math.MaxUint16 || !s.window.keeps(base.at, r.size) || !s.allowExpansion(r.size, e.offset) {
		return nil
	}
	if err := s.admit(&r); err != nil {
		return err
	}
	at := s.reserve(&r)
	r.base = s.window.get(base.at, int64(base.size))
	if _, err := delta.Apply(r.data, r.base, s.x.delta); err != nil {
		return err
	}
	s.deferred--
	s.publish(&r, at)
	return nil
}

// recordBase notes which entry a delta is built on, or which id it waits for.
func (s *scanner) recordBase(rank int32, e *entry) error {
	if e.kind == kindRefDelta {
		if s.waiting == nil {
			s.waiting = map[object.ID][]int32{}
		}
		s.bases[rank], s.waiting[e.baseID] = baseUnknown, append(s.waiting[e.baseID], rank)
		return nil
	}
	// A base tends to be near its delta, so step backwards in growing strides, and
	// then search only the last stride.
	lo, hi := int(rank), int(rank)
	for step := 1; lo > 0 && s.entries[lo].offset > e.baseOffset; step *= 4 {
		lo, hi = max(lo-step, 0), lo
	}
	i, ok := slices.BinarySearchFunc(s.entries[lo:hi], e.baseOffset, func(x indexEntry, offset int64) int {
		return cmp.Compare(x.offset, offset)
	})
	if !ok {
		return errBaseOffset(e)
	}
	s.bases[rank] = int32(lo + i)
	return nil
}

// reserve gives r room in the window, and returns its place there. It first waits
// for the hashers if they have fallen too far behind.
func (s *scanner) reserve(r *rebuilt) (at int64) {
	s.hashers.finishBefore(s.window.next(r.size) + r.size - maxUnhashed)
	r.data, at = s.window.add(r.size)
	return at
}

// publish records that r is in the window for later deltas, and queues it to be hashed.
func (s *scanner) publish(r *rebuilt, at int64) {
	s.recent[r.node] = windowed{at, int32(r.size), uint16(r.depth), r.typ}
	s.hashers.add(r, at)
}
