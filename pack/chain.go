package pack

import (
	"context"
	"io"

	"github.com/gitkeel/gitkeel/object"
)

// link is an entry in a chain of deltas.
type link struct {
	entry
	rank int
}

var (
	errCycle   = corruptf("deltas form a cycle")
	errDamaged = corruptf("an earlier read found it damaged")
)

// startChain loads the entry at a position as the first of x.chain.
func (p *Pack) startChain(o *Order, x *expander, pos int) error {
	rank, err := o.checkedRank(pos)
	if err != nil {
		return err
	}
	x.chain = append(x.chain, link{rank: rank})
	return p.load(o, rank, &x.chain[0].entry)
}

// descend extends x.chain with one base after another. It stops when it has
// loaded a whole object, or when known returns true for the next base.
func (p *Pack) descend(o *Order, x *expander, known func(rank int) bool) error {
	for {
		n := len(x.chain)
		last := &x.chain[n-1]
		if !last.isDelta() {
			return nil
		}
		rank, err := p.baseRank(o, &last.entry)
		if err != nil || known(rank) {
			return err
		}
		// In a cycle, the chain's end soon meets its middle.
		if rank == x.chain[n/2].rank {
			return errCycle
		}
		x.chain = append(x.chain, link{rank: rank})
		if err := p.load(o, rank, &x.chain[n].entry); err != nil {
			return err
		}
	}
}

// typeOf returns the type of the object that starts x.chain. A delta has the type
// of its base, so this may follow the chain. It records the type for every link,
// so that asking about all of a pack's objects follows each link only once.
func (p *Pack) typeOf(o *Order, x *expander) (object.Type, error) {
	typ := o.knownType(x.chain[0].rank)
	if typ != 0 {
		return typ, nil
	}
	err := p.descend(o, x, func(rank int) bool {
		typ = o.knownType(rank)
		return typ != 0
	})
	if err != nil {
		return 0, err
	}
	if typ == 0 {
		typ = x.chain[len(x.chain)-1].kind
	}
	for i := range x.chain {
		o.setType(x.chain[i].rank, typ)
	}
	return typ, nil
}

// rebuild returns an object's content, or a stream of it if it is large, and
// completes info. It follows deltas down to a whole or cached object, and then
// applies them in turn.
func (p *Pack) rebuild(ctx context.Context, o *Order, x *expander, pos int, info *object.Info) ([]byte, *objectStream, error) {
	var base content
	cached := func(pos int) (ok bool) {
		info.Type, base.data, ok = p.cache.get(p.key(pos))
		return ok
	}
	if cached(pos) {
		info.Size = base.size()
		return base.data, nil, nil
	}
	if err := p.startChain(o, x, pos); err != nil {
		return nil, nil, err
	}
	err := p.descend(o, x, func(rank int) bool { return cached(o.Pos(rank)) })
	if root := &x.chain[len(x.chain)-1]; err == nil && !root.isDelta() {
		info.Type = root.kind
	}
	if err != nil {
		base, err = p.spareBase(ctx, o, x, len(x.chain)-1, info, err)
	}
	if err != nil {
		return nil, nil, err
	}
	defer func() { base.close() }()
	for i := len(x.chain) - 1; i >= 0; i-- {
		next, stream, err := p.applyLink(ctx, o, x, i, base, info)
		if err != nil {
			next, err = p.spareBase(ctx, o, x, i, info, atOffset(x.chain[i].offset, err))
			i = len(x.chain) // Go on from the end of the shortened chain.
		}
		if err != nil {
			return nil, nil, err
		}
		if stream != nil {
			base = content{} // The stream closes it.
			return nil, stream, nil
		}
		base.close()
		base = next
	}
	return base.data, nil, nil
}

// scratch returns a buffer for the object of x.chain[i], or nil if that is to be
// cached. Caching needs fresh memory, which costs more than applying a small
// delta, so only some links are cached.
//
// A caller of [Pack.Bytes] is likely to be walking history, and to come back
// along the chain. For it, the links at distances 1, 2, 4 and so on are cached.
// A caller of [Pack.Read] only borrows the object, and may be reading at random.
// For it, such a link is cached only if it is far down and has been made before.
func (x *expander) scratch(o *Order, i int, size int64) *[]byte {
	l, borrows, big := &x.chain[i], x.loan != nil, size/16
	if borrows {
		big = size / 4
	}
	switch {
	case i == 0 && borrows && l.hasCRC && !o.madeBefore(l.rank):
		return x.loan
	case i == 0, l.size >= big: // A whole object or a big delta is costly to inflate again.
		return nil
	case i&(i-1) == 0 && (!borrows || i >= 16 && o.madeBefore(l.rank)):
		return nil
	}
	return &x.spare[i%2]
}

// applyLink makes the object of x.chain[i], and sets info.Size to its size. If
// that is the wanted object and too large for memory, it returns a stream
// instead, which takes over base.
func (p *Pack) applyLink(ctx context.Context, o *Order, x *expander, i int, base content, info *object.Info) (c content, _ *objectStream, err error) {
	e := &x.chain[i].entry
	size, buildable, err := x.measure(p.file, e, base)
	if err != nil {
		return c, nil, err
	}
	info.Size = size
	var dst []byte
	scratch := x.scratch(o, i, size)
	if scratch != nil && size <= maxInMemory {
		if size > int64(cap(*scratch)) {
			*scratch = make([]byte, size+size/4)
		}
		dst = *scratch
	}
	if buildable {
		c.data, err = x.build(dst, p.file, e, base)
	} else {
		var r io.Reader
		r, err = e.stream(ctx, p.file, base)
		switch {
		case err != nil:
		case size <= maxInMemory:
			c.data, err = readAll(dst, r, size)
		case i > 0:
			c, err = p.temp.spill(r)
		default:
			pos := o.Pos(x.chain[0].rank)
			if _, known := p.damaged.Load(pos); known {
				return c, nil, errDamaged // Failing early lets the caller turn to another copy.
			}
			if !e.hasCRC {
				r = object.Verify(*info, r)
			}
			p.users.Add(1)
			return c, &objectStream{r, p, pos, info.ID, base}, nil
		}
	}
	if err == nil && scratch == nil && c.spill == nil {
		rank := x.chain[i].rank
		err = p.verifyAndCache(o.Pos(rank), info.Type, c.data, x.loan == nil && !o.madeBefore(rank))
	}
	return c, nil, err
}

// verifyAndCache caches an object. If no CRC-32 has checked its entries, because
// the index is of version 1, it checks the object's hash first.
func (p *Pack) verifyAndCache(pos int, typ object.Type, data []byte, onTrial bool) error {
	if !p.index.hasCRC {
		id, err := p.format.Hash(typ, data)
		if err != nil {
			return err
		}
		if id != p.index.ID(pos) {
			return corruptf("content hashes to %s", id)
		}
	}
	p.cache.put(p.key(pos), typ, data, onTrial)
	return nil
}
