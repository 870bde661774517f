package pack

import (
	"context"
	"errors"
	"hash/crc32"
	"time"

	"github.com/gitkeel/gitkeel/object"
)

// scrubLife is how long a pack in which every entry was right is copied without
// another look. That spares a busy server most of the checking.
const scrubLife = 10 * time.Minute

func (p *Pack) scrubbed() bool {
	at := p.scrubbedAt.Load()
	return at != nil && time.Since(*at) < scrubLife
}

// scrub checks every entry's CRC-32, and reports whether the pack can be copied as a
// whole. If not, copying it entry by entry will find what is wrong. A pack in a remote
// store is not checked, since that would download it twice. Its receiver checks it.
func (b *build) scrub(ctx context.Context, s *selection) bool {
	p := s.pack
	if !p.index.hasCRC || p.data == nil || p.scrubbed() {
		return true
	}
	var err error
	s.order, err = p.Order()
	for rank := 0; rank < p.Len() && err == nil; rank++ {
		if err = b.check(s, rank, p.entriesEnd()); err == nil && rank%1024 == 0 {
			err = ctx.Err()
		}
	}
	if err == nil {
		p.scrubbedAt.Store(new(time.Now()))
	}
	return err == nil
}

// check compares an entry with its CRC-32. It may read as far as ahead.
func (b *build) check(s *selection, rank int, ahead int64) error {
	start, end, crc := s.order.Offset(rank), s.order.Offset(rank+1), uint32(0)
	if !s.order.spans(start, end) {
		return s.pack.named(errOrderChanged)
	}
	for at := start; at < end; {
		data, err := b.in.read(s.pack, at, end, ahead)
		if err != nil {
			return err
		}
		crc, at = crc32.Update(crc, crc32.IEEETable, data), at+int64(len(data))
	}
	if crc != s.pack.index.crc(s.order.Pos(rank)) {
		return s.pack.named(atOffset(start, errCRC))
	}
	return nil
}

// usable reports whether a stored entry is undamaged. If it is not and the source
// has a good copy, that becomes an item in its place.
func (b *build) usable(ctx context.Context, s *selection, rank int, ahead int64) (bool, error) {
	if !s.pack.index.hasCRC || s.trusted {
		return true, nil
	}
	damage := b.check(s, rank, ahead)
	if damage == nil || !errors.Is(damage, errCRC) || b.source == nil {
		return damage == nil, damage
	}
	pos := s.order.Pos(rank)
	s.pack.damaged.Store(pos, true)
	r, err := b.source(ctx, s.pack.index.ID(pos))
	if err != nil {
		return false, damage
	}
	b.items = append(b.items, &item{Info: object.Info{ID: s.pack.index.ID(pos), Type: r.Type, Size: r.Size}})
	return false, r.Close()
}
