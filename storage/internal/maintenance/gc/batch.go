package gc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/packname"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// batch lists the objects of one new pack.
type batch struct {
	class  class
	stored []stored             // Objects to copy from packs.
	added  []object.ID          // The other objects. Most are loose.
	copies map[object.ID]opener // Good copies of the added objects that were damaged.
	hints  *reach.Selection

	view  *local.View
	taken []bitmap.Set // The packed objects chosen so far, by where view.Find puts them.
}

// stored is the objects to copy from one pack, by their rank in offset order.
type stored struct {
	pack  *local.Pack
	order *pack.Order
	ranks bitmap.Set
}

// opener opens one copy of an object.
type opener func(context.Context) (*object.Reader, error)

// take notes that an object is chosen, and reports false if it already was. An
// object that is in no pack is offered only once, so it is always new.
func (b *batch) take(id object.ID) bool {
	n, pos, packed := b.view.Find(id)
	return !packed || b.taken[n].Add(pos)
}

func (b *batch) len() int {
	n := len(b.added)
	for _, s := range b.stored {
		n += s.ranks.Count()
	}
	return n
}

// ids returns the objects in the order of the new index.
func (b *batch) ids() []object.ID {
	ids := slices.Clone(b.added)
	for _, s := range b.stored {
		for rank := range s.ranks.From(0) {
			ids = append(ids, s.pack.Index().ID(s.order.Pos(rank)))
		}
	}
	slices.SortFunc(ids, object.ID.Compare)
	return ids
}

// write publishes a batch as a pack. It returns nil if the batch is empty.
func (g *run) write(ctx context.Context, b *batch) (*pack.Staged, error) {
	staged, err := g.stage(ctx, b)
	if errors.Is(err, object.ErrCorrupt) {
		if err := g.salvage(ctx, b); err != nil {
			return nil, err
		}
		staged, err = g.stage(ctx, b)
	}
	if staged == nil {
		return nil, err
	}
	if err := packname.Choose(ctx, g.Store.Home, g.Notes, staged); err != nil {
		return nil, err
	}
	var extra []pack.Upload
	if packname.SharedWithGit(g.Store.Home) {
		keep := staged.Name + ".keep"
		extra = append(extra, upload(keep, []byte(repackNote)))
		g.keeps = append(g.keeps, keep)
	}
	switch b.class {
	case cruft:
		extra = append(extra, upload(staged.Name+MtimesExt, encodeMtimes(staged.Checksum, b.ids(), g.unusedSince)))
	case promisor:
		extra = append(extra, upload(staged.Name+".promisor", nil))
	}
	g.published[staged.Name] = b.class
	g.stats.BytesWritten += staged.Size
	return staged, staged.Publish(ctx, g.Store.Home, extra...)
}

// stage writes a batch to the temporary directory. It returns nil for an empty one.
func (g *run) stage(ctx context.Context, b *batch) (*pack.Staged, error) {
	if b.len() == 0 {
		return nil, nil
	}
	open := func(ctx context.Context, id object.ID) (*object.Reader, error) {
		if open := b.copies[id]; open != nil {
			return open(ctx)
		}
		return g.View.Read(ctx, id)
	}
	builder := pack.NewBuilder(g.Store.Format, open, vfs.On(g.FS, &pack.BuildOptions{Progress: g.Progress}))
	for _, s := range b.stored {
		builder.AddStored(s.pack.Pack, s.ranks)
	}
	hints := map[object.ID]pack.Hint{}
	if b.hints != nil {
		for _, o := range b.hints.Hints {
			builder.SetHint(o.ID, o.Hint)
		}
		for _, o := range b.hints.Unpacked {
			hints[o.ID] = o.Hint
		}
	}
	for _, id := range b.added {
		r, err := open(ctx, id)
		if err != nil {
			return nil, err
		}
		_ = r.Close()
		builder.Add(r.Info, hints[id])
	}
	return builder.Stage(ctx, g.temp)
}

// salvage reads every object of a batch, and looks for other copies of those
// that are damaged. A live, packed object without a good copy stays in the batch.
// The fault may lie in its delta base, and the builder fails if it does not.
func (g *run) salvage(ctx context.Context, b *batch) error {
	b.copies = map[object.ID]opener{}
	// replaced deals with a damaged object, and reports whether the batch can do
	// without the damaged copy.
	replaced := func(id object.ID, damage error) bool {
		if open := g.goodCopy(ctx, id); open != nil {
			g.Logger.WarnContext(ctx, "replacing a damaged object with a good copy", "object", id, "error", damage)
			b.copies[id], b.added = open, append(b.added, id)
			return true
		}
		if b.class == cruft {
			g.Logger.WarnContext(ctx, "leaving a damaged, unreachable object where it is", "object", id, "error", damage)
			g.deadAndDamaged[id] = true
		}
		return g.deadAndDamaged[id]
	}
	added := b.added
	b.added = nil
	for _, id := range added {
		err := intact(g.View.Read(ctx, id))
		if err == nil {
			b.added = append(b.added, id)
			continue
		}
		if ctx.Err() != nil || !replaced(id, err) {
			return fmt.Errorf("no good copy of object %s: %w", id, err)
		}
	}
	for _, s := range b.stored {
		for rank := range s.ranks.From(0) {
			pos := s.order.Pos(rank)
			err := intact(s.pack.Read(ctx, pos))
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if err != nil && replaced(s.pack.Index().ID(pos), err) {
				s.ranks.Remove(rank)
			}
		}
	}
	return nil
}

// goodCopy returns the first copy that hashes to id, or nil. It tries the packs,
// then the loose objects, then the ODBs.
func (g *run) goodCopy(ctx context.Context, id object.ID) opener {
	var copies []opener
	for _, p := range g.View.Packs {
		if pos, ok := p.Index().Find(id); ok {
			copies = append(copies, func(ctx context.Context) (*object.Reader, error) { return p.Read(ctx, pos) })
		}
	}
	for _, l := range g.View.Loose {
		copies = append(copies, func(ctx context.Context) (*object.Reader, error) { return l.Read(ctx, id) })
	}
	for _, o := range g.Chain.ODBs {
		copies = append(copies, func(ctx context.Context) (*object.Reader, error) { return o.Get(ctx, id) })
	}
	for _, open := range copies {
		if intact(open(ctx)) == nil {
			return open
		}
	}
	return nil
}

// intact reads an object that has just been opened, and checks its hash.
func intact(r *object.Reader, err error) error {
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.Copy(io.Discard, object.Verify(r.Info, r))
	return err
}

func upload(name string, data []byte) pack.Upload {
	return pack.Upload{Name: name, Content: bytes.NewReader(data), Size: int64(len(data))}
}

// ReadFile returns the whole of a small file in a store.
func ReadFile(ctx context.Context, s pack.Store, name string) ([]byte, error) {
	f, err := s.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.NewSectionReader(f, 0, f.Size()))
}
