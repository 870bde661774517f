package pack

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/internal/deflate"
)

const (
	// A selection this large is taken to be well packed already.
	settledCount = 4096

	// Larger objects are streamed, and get no new delta. A server builds many
	// packs at once, so it can spare less memory for each.
	maxSentDeltaSize = 16 << 20
	maxKeptDeltaSize = 64 << 20
)

// build is one run of a Builder. It has four steps:
//
//  1. Copy the settled selections, which are the bulk of most packs, in one
//     pass that remembers nothing per object. Whatever that pass cannot place,
//     and every other object, becomes an item.
//  2. Link the items that are stored deltas to their bases. Those with none,
//     or too deep, or in a cycle, are to be encoded afresh.
//  3. Search for deltas among the items that depend on no other, writing each
//     as soon as it is decided. An item's base is always written before it and
//     is never a stored delta, so no cycle can form.
//  4. Copy the linked deltas, now that their bases are written.
type build struct {
	*Builder
	keep         bool
	effort       deflate.Effort
	maxDeltaSize int64

	out     output
	in      window
	settled []*selection
	items   []*item
	anchors []*item // Written whole in the first step, and hinted.

	hintOf    map[uint64]Hint
	baseHints map[Hint]bool
}

// item is an object that needs more thought than copying in order.
type item struct {
	object.Info // Only the id, if it is a stored delta.
	role        role
	hint        Hint
	from        *selection // Where it is stored, or nil.
	rank, pos   uint32
	base        *item
	offset      int64 // In the new pack, once written.
	depth       int32 // Of its own chain of bases.
	height      int32 // Of the longest chain of stored deltas that rests on it.
}

type role uint8

const (
	roleEncode  role = iota // To be read and compressed.
	roleWhole               // Stored whole, and copied unless a delta turns up.
	roleDelta               // Stored as a delta that will be copied.
	roleWritten             // Only a base: written in the first step.
	roleRemote              // Only a base: the receiver has it.
)

func (it *item) onlyBase() bool { return it.role >= roleWritten }

func newBuild(ctx context.Context, b *Builder, w io.Writer, keep bool) *build {
	run := &build{Builder: b, keep: keep, effort: deflate.Quick, maxDeltaSize: maxSentDeltaSize}
	run.out.open(ctx, w, b, keep)
	if keep {
		run.effort, run.maxDeltaSize = deflate.Thorough, maxKeptDeltaSize
	}
	if len(b.bases) > 0 {
		run.baseHints = make(map[Hint]bool, len(b.bases))
		for _, base := range b.bases {
			run.baseHints[base.hint] = true
		}
	}
	return run
}

func (b *build) write(ctx context.Context) (err error) {
	defer vfs.Guard().Recover(&err, "source pack")
	defer b.out.close()
	defer b.in.close()
	if int64(b.count) > math.MaxUint32 {
		return errors.New("too many objects for one pack")
	}
	selections, largest := slices.Clone(b.stored), 0
	for i, s := range selections {
		if s.pack.format != b.format {
			return fmt.Errorf("%s holds %s objects, not %s", s.pack.name, s.pack.format, b.format)
		}
		if err := s.pack.acquire(); err != nil {
			return s.pack.named(err)
		}
		defer s.pack.release()
		if s.count > selections[largest].count {
			largest = i
		}
	}
	if len(selections) == 1 && len(b.added) == 0 && b.verbatim(ctx, &selections[0]) {
		return b.copyFile(selections[0].pack)
	}

	if _, err := b.out.Write(appendPackHeader(nil, uint32(b.count))); err != nil {
		return err
	}
	for i := range selections {
		s := &selections[i]
		if err := b.take(ctx, s, i == largest || !b.keep && s.count >= settledCount); err != nil {
			return err
		}
	}
	for _, o := range b.added {
		if !o.Type.Valid() || o.Size < 0 {
			return fmt.Errorf("pack object %s: invalid type %d or size %d", o.ID, o.Type, o.Size)
		}
		if o.ID.Format() != b.format {
			return fmt.Errorf("pack object %s: not a %s id", o.ID, b.format)
		}
		b.items = append(b.items, &item{Info: o.Info, hint: o.hint})
	}
	if err := b.writeItems(ctx); err != nil {
		return err
	}
	return b.out.finish()
}

// take copies what it can of a selection, and makes items of the rest.
func (b *build) take(ctx context.Context, s *selection, settled bool) (err error) {
	if b.opts.Verify || b.opts.RefDeltas {
		// The CRCs do not cover the ids, which go into the new index or pack.
		if err := s.pack.index.Verify(); err != nil {
			return err
		}
	}
	settled = settled && b.reusable(s)
	if settled {
		b.settled = append(b.settled, s)
		if b.verbatim(ctx, s) {
			return b.copyEntries(s)
		}
	}
	if s.order, err = s.pack.Order(); err != nil {
		return err
	}
	s.trusted = !b.opts.Verify && s.pack.scrubbed()
	if settled {
		return b.copySelected(ctx, s)
	}
	var e entry
	for rank := s.next(0); rank >= 0; rank = s.next(rank + 1) {
		usable, err := b.usable(ctx, s, rank, 0)
		if err != nil {
			return err
		}
		if !usable {
			continue
		}
		if err := s.pack.peek(s.order, rank, &e); err != nil {
			return s.pack.named(err)
		}
		b.items = append(b.items, b.storedItem(s, rank, &e))
	}
	return ctx.Err()
}

// reusable reports whether stored bytes may be copied. An index of version 1
// cannot vouch for them.
func (b *build) reusable(s *selection) bool {
	return !b.opts.NoReuse && (s.pack.index.hasCRC || !b.opts.Verify)
}

// verbatim reports whether a selection is a whole pack that can be copied without
// parsing its entries. Parsing them is worth it if they may be bases for enough
// other objects.
func (b *build) verbatim(ctx context.Context, s *selection) bool {
	if len(b.bases) > 0 || len(b.hints) > 0 && b.bytesBesides(s) > s.pack.size/16 {
		return false
	}
	return s.count == s.pack.Len() && !b.opts.NoReuse && !b.opts.Verify && !b.opts.RefDeltas && b.scrub(ctx, s)
}

// bytesBesides estimates the size of the objects that are not in a selection.
func (b *build) bytesBesides(s *selection) (n int64) {
	for _, other := range b.stored {
		if other.pack != s.pack {
			n += other.pack.size / int64(other.pack.Len()) * int64(other.count)
		}
	}
	for _, o := range b.added {
		n += o.Size
	}
	return n
}

func (b *build) storedItem(s *selection, rank int, e *entry) *item {
	pos := s.order.Pos(rank)
	it := &item{from: s, rank: uint32(rank), pos: uint32(pos)}
	it.ID = s.pack.index.ID(pos)
	it.hint, _ = b.hint(it.ID)
	if !e.isDelta() {
		it.Type, it.Size = e.kind, e.size
	}
	switch {
	case !b.reusable(s):
		it.role = roleEncode
	case e.isDelta():
		it.role = roleDelta
	default:
		it.role = roleWhole
	}
	return it
}

func (b *build) writeItems(ctx context.Context) error {
	bases, err := b.link()
	if err != nil {
		return err
	}
	var targets []*item
	for _, it := range b.items {
		if it.role == roleEncode && it.Type == 0 {
			if it.Info, err = it.from.pack.Stat(ctx, int(it.pos)); err != nil {
				return err
			}
		}
		if it.role != roleDelta && it.Size <= b.maxDeltaSize {
			targets = append(targets, it)
		}
	}
	if err := b.search(ctx, targets, append(bases, b.anchors...)); err != nil {
		return err
	}
	for _, it := range b.items {
		if err := b.writeRemaining(ctx, it); err != nil {
			return err
		}
	}
	return nil
}

// writeRemaining writes, after its bases, an item that the search did not.
func (b *build) writeRemaining(ctx context.Context, it *item) error {
	if it.offset != 0 || it.onlyBase() {
		return nil
	}
	if it.base != nil {
		if err := b.writeRemaining(ctx, it.base); err != nil {
			return err
		}
	}
	if it.role != roleEncode {
		return b.copyItem(it)
	}
	r, err := b.open(ctx, it)
	if err != nil {
		return err
	}
	defer r.Close()
	if err := b.out.beginItem(it, it.Size); err != nil {
		return err
	}
	err = deflate.Stream(&b.out, it.Size, b.effort, func(p []byte, last bool) error {
		return readContent(r, it.ID, p, last)
	})
	b.out.end(it.ID)
	return err
}

func (b *build) open(ctx context.Context, it *item) (*object.Reader, error) {
	if it.from != nil {
		return it.from.pack.Read(ctx, int(it.pos))
	}
	if b.source == nil {
		return nil, fmt.Errorf("pack object %s: the builder has no source", it.ID)
	}
	r, err := b.source(ctx, it.ID)
	if err == nil && (r.Type != it.Type || r.Size != it.Size) {
		_ = r.Close()
		return nil, corruptf("%s is a %s of %d bytes, not a %s of %d", it.ID, r.Type, r.Size, it.Type, it.Size)
	}
	return r, err
}

// idHint keeps only part of an id, since a wrong hint does no harm.
type idHint struct {
	key  uint64
	hint Hint
}

func hintKey(id object.ID) uint64 { return binary.LittleEndian.Uint64(id.Bytes()) }

// hint makes its map on first use, which the fast paths never come to.
func (b *build) hint(id object.ID) (Hint, bool) {
	if b.hintOf == nil {
		b.hintOf = make(map[uint64]Hint, len(b.hints))
		for _, h := range b.hints {
			b.hintOf[h.key] = h.hint
		}
	}
	hint, ok := b.hintOf[hintKey(id)]
	return hint, ok
}
