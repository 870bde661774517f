package pack

import (
	"context"
	"errors"
	"io"

	"github.com/gitkeel/gitkeel/object"
)

// inSpareLookup marks the context of a lookup in [Options.Spare], so that this
// lookup starts no further one. Otherwise there might be no end, because two
// packs may each hold the other's damaged base as a delta.
type inSpareLookup struct{}

// canSpare reports whether another copy might stand in for an entry whose
// read failed with cause.
func (p *Pack) canSpare(ctx context.Context, cause error) bool {
	return p.spare != nil && errors.Is(cause, object.ErrCorrupt) && ctx.Value(inSpareLookup{}) == nil
}

// readSpare opens another copy of an object, and checks it as it is read.
func (p *Pack) readSpare(ctx context.Context, pos int) (*object.Reader, error) {
	id := p.index.ID(pos)
	r, err := p.spare(context.WithValue(ctx, inSpareLookup{}, true), id)
	if err != nil {
		return nil, err
	}
	info := object.Info{ID: id, Type: r.Type, Size: r.Size}
	return &object.Reader{Info: info, ReadCloser: struct {
		io.Reader
		io.Closer
	}{object.Verify(info, r), r}}, nil
}

// spareBase gets round the damaged entry x.chain[i]. It looks for another copy
// of that object, and then of each base that is built on it. It returns the
// first that it finds, sets info.Type, and shortens the chain to the deltas
// above that copy. If it finds none, it returns cause.
func (p *Pack) spareBase(ctx context.Context, o *Order, x *expander, i int, info *object.Info, cause error) (content, error) {
	if i == 0 || !p.canSpare(ctx, cause) {
		return content{}, cause
	}
	p.damaged.Store(o.Pos(x.chain[i].rank), true) // Otherwise the lookup would stream this same copy.
	for ; i > 0 && ctx.Err() == nil; i-- {
		if typ, c, err := p.loadSpare(ctx, o.Pos(x.chain[i].rank)); err == nil {
			clear(x.chain[i:])
			x.chain, info.Type = x.chain[:i], typ
			return c, nil
		}
	}
	return content{}, cause
}

// loadSpare reads another copy of an object into memory or a temporary file.
func (p *Pack) loadSpare(ctx context.Context, pos int) (_ object.Type, c content, _ error) {
	r, err := p.readSpare(ctx, pos)
	if err != nil {
		return 0, c, err
	}
	defer r.Close()
	if r.Size <= maxInMemory {
		c.data, err = readAll(nil, r, r.Size)
	} else {
		c, err = p.temp.spill(r)
	}
	return r.Type, c, err
}

// salvage finishes an [Pack.Each] that has met damage, one object at a time.
func (p *Pack) salvage(ctx context.Context, o *Order, done []bool, fn func(object.Info, io.Reader) error) error {
	for rank := range done {
		if done[rank] {
			continue
		}
		r, err := p.Read(ctx, o.Pos(rank))
		if p.canSpare(ctx, err) {
			if spare, spareErr := p.readSpare(ctx, o.Pos(rank)); spareErr == nil {
				r, err = spare, nil
			}
		}
		if err != nil {
			return err
		}
		err = fn(r.Info, r)
		_ = r.Close()
		if err != nil {
			return err
		}
	}
	return nil
}
