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
	f, err := p.forest(ctx, o)
	if err != nil {
		return p.named(err)
	}
	var (
		mu     sync.Mutex
		reader bytes.Reader
		fnErr  error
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
		if fnErr == nil {
			fnErr = fn(info, content)
		}
		return fnErr
	}
	if err = w.run(ctx, f.roots); fnErr != nil {
		return fnErr
	}
	return p.named(err)
}

// verify checks the object's hash: now, or as its stream is read.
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

// forest reads the header of every entry.
func (p *Pack) forest(ctx context.Context, o *Order) (*forest, error) {
	bases := make([]int32, p.Len())
	var e entry
	for rank := range bases {
		if err := cmp.Or(ctx.Err(), p.peek(o, rank, &e)); err != nil {
			return nil, err
		}
		if bases[rank] = none; e.isDelta() {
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
