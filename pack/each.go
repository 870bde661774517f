package pack

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Each calls fn for every object, in no particular order, and stops at the
// first error. It inflates each entry once, on all cores, and bypasses the
// cache. The calls come from several goroutines, but one at a time. A reader is
// valid until its call returns.
func (p *Pack) Each(ctx context.Context, fn func(object.Info, io.Reader) error) (err error) {
	if err := p.acquire(); err != nil {
		return p.named(err)
	}
	defer p.release()
	defer vfs.Guard().Recover(&err, p.name)
	if err := p.index.Verify(); err != nil {
		return err
	}
	o, err := p.order()
	if err != nil {
		return p.named(err)
	}
	done := make([]bool, p.Len()) // By rank.
	var fnErr error
	err = p.walkAll(ctx, o, func(rank int, info object.Info, content io.Reader) error {
		if fnErr == nil {
			done[rank], fnErr = true, fn(info, content)
		}
		return fnErr
	})
	if fnErr != nil {
		return fnErr
	}
	if err != nil && p.canSpare(ctx, err) {
		return p.salvage(ctx, o, done, fn)
	}
	return p.named(err)
}

// walkAll calls fn for every object, one call at a time.
func (p *Pack) walkAll(ctx context.Context, o *Order, fn func(rank int, info object.Info, content io.Reader) error) error {
	f, err := p.forest(ctx, o)
	if err != nil {
		return err
	}
	var (
		mu     sync.Mutex
		reader bytes.Reader
	)
	w := walk{forest: f, format: p.format, file: p.file, temp: p.temp}
	w.load = func(_ *expander, node int32, e *entry) error { return p.load(o, int(node), e) }
	w.visit = func(r *rebuilt) error {
		info := object.Info{ID: p.index.ID(o.Pos(int(r.node))), Type: r.typ, Size: r.size}
		if !p.index.hasCRC {
			if err := r.verify(info); err != nil {
				return err
			}
		}
		mu.Lock()
		defer mu.Unlock()
		content := r.stream
		if content == nil {
			reader.Reset(r.data)
			content = &reader
		}
		return fn(int(r.node), info, content)
	}
	return w.run(ctx, f.roots)
}

// verify checks the object's hash. A streamed object is checked as it is read.
func (r *rebuilt) verify(info object.Info) error {
	if r.stream != nil {
		r.stream = object.Verify(info, r.stream)
		return nil
	}
	id, err := r.id()
	if err == nil && id != info.ID {
		err = corruptf("content of object %s hashes to %s", info.ID, id)
	}
	return err
}

// forest arranges all entries below their bases, for which it reads every header.
func (p *Pack) forest(ctx context.Context, o *Order) (*forest, error) {
	bases := make([]int32, p.Len())
	var e entry
	for rank := range bases {
		if err := cmp.Or(ctx.Err(), p.peek(o, rank, &e)); err != nil {
			return nil, err
		}
		bases[rank] = none
		if e.isDelta() {
			base, err := p.baseRank(o, &e)
			if err != nil {
				return nil, err
			}
			bases[rank] = int32(base)
		}
	}
	f := newForest(bases)
	if f.size < len(bases) {
		return nil, errCycle
	}
	return f, nil
}
