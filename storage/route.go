package storage

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/odb/route"
)

// router decides which of some local blobs belong in which ODB.
type router struct {
	route.Walker
	chain   *odb.Chain
	view    *local.View
	moves   []odb.Located
	decided map[object.ID]bool
}

// newRouter returns a router for the trees and blobs that mine accepts. It
// gets the .gitattributes files from read.
func (r *Repository) newRouter(ctx context.Context, chain *odb.Chain, v *local.View, read pack.Source, mine func(object.ID, object.Type) (bool, error)) (*router, error) {
	opts, err := r.attributeOptions(ctx, []string{route.Attribute})
	rt := &router{chain: chain, view: v, decided: map[object.ID]bool{}}
	rt.Walker = route.Walker{
		Format: r.format, Options: opts, Files: r.attributesFiles(read),
		Tree: func(ctx context.Context, id object.ID) ([]byte, error) {
			if ok, err := mine(id, object.TypeTree); !ok {
				return nil, err
			}
			_, content, err := v.Bytes(ctx, id)
			return content, err
		},
		Found: func(id object.ID, attr attributes.Attr) error {
			if rt.decided[id] || attr.State == attributes.Unset || attr.State != attributes.Valued && !chain.BySize() {
				return nil
			} else if ok, err := mine(id, object.TypeBlob); !ok {
				return err
			}
			info, err := v.Stat(ctx, id)
			if o := chain.Route(attr, info.Size); err == nil && o != nil && info.Type == object.TypeBlob {
				rt.moves, rt.decided[id] = append(rt.moves, odb.Located{Info: info, ODB: o}), true
			}
			return err
		},
	}
	return rt, err
}

// attributesFiles reads .gitattributes blobs. One that a partial clone lacks
// counts as empty.
func (r *Repository) attributesFiles(read pack.Source) route.Files {
	limits := &r.opts.Limits
	return route.Files{Budget: limits.patternBudget(), MaxSize: limits.attributesSize(), Read: func(ctx context.Context, id object.ID) (*object.Reader, error) {
		blob, err := read(ctx, id)
		if errors.Is(err, object.ErrNotFound) {
			return nil, nil
		}
		return blob, err
	}}
}

// route puts the blobs that the quarantined commits' own attributes send to an
// ODB, and takes them out of the packs. So it does with the external blobs
// that completed a thin pack.
func (q *Quarantine) route(ctx context.Context, warn func(string)) error {
	chain, err := q.repo.chain(ctx)
	if err != nil || !chain.Routes() || len(q.packs) == 0 {
		return err
	}
	v, err := q.view.local.View(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	// A commit that no ref needs may name any blob, so rules are read as confined.
	rt, err := q.view.newRouter(ctx, chain, v, q.peek, func(id object.ID, t object.Type) (bool, error) {
		if q.links.Type(id) != t {
			return false, nil
		} else if q.err != nil { // The links include a pack that failed.
			return v.Has(ctx, id)
		}
		return true, nil
	})
	if warn != nil {
		q.explainRules(rt, warn)
	}
	for _, root := range q.links.Roots() {
		if err == nil {
			err = rt.Walk(ctx, root)
		}
	}
	if err != nil {
		return err
	}
	moved, err := odb.PutAll(ctx, rt.moves, v.Read, odb.PutOptions{})
	if err != nil {
		return err
	}
	unpacked := slices.DeleteFunc(q.bases, func(id object.ID) bool {
		p, _ := v.Base.Packed(id)
		return p != nil || rt.decided[id]
	})
	moved = append(moved, chain.Held(ctx, unpacked)...)

	for _, in := range q.packs {
		slim, changed, err := q.view.without(ctx, in.open, moved, q.dir.Path)
		if err != nil {
			return err
		} else if changed {
			in.Discard()
			in.Staged = slim
		}
	}
	q.packs = slices.DeleteFunc(q.packs, func(in *incoming) bool { return in.Staged == nil })
	return nil
}

// explainRules reports the mistakes that touch what is in the quarantine. Those
// in older files were reported when they came.
func (q *Quarantine) explainRules(rt *router, warn func(string)) {
	const maxWarnings = 10
	told := map[string]bool{}
	tell := func(about object.ID, text string) {
		if len(told) < maxWarnings && !told[text] && q.links.Type(about) == object.TypeBlob {
			told[text] = true
			warn(text)
		}
	}
	rt.Files.Parsed = func(id object.ID, file *attributes.File) {
		for _, w := range file.Warnings {
			tell(id, w.String())
		}
	}
	found := rt.Found
	rt.Found = func(id object.ID, attr attributes.Attr) error {
		if attr.Value != "" && rt.chain.Route(attr, 0) == nil {
			tell(id, fmt.Sprintf("%s: this repository has no ODB named %q", route.AttributesFile, attr.Value))
		}
		return found(id, attr)
	}
}

// without stages in dir a copy of a pack that lacks some blobs, if it has any
// of them. Deltas against those are rebuilt. The copy is nil if it would be empty.
func (r *Repository) without(ctx context.Context, p *local.Pack, blobs []odb.Located, dir string) (_ *pack.Staged, changed bool, err error) {
	if len(blobs) == 0 {
		return nil, false, nil
	}
	defer vfs.Guard().Recover(&err, p.Name())
	order, err := p.Order()
	if err != nil {
		return nil, false, err
	}
	dropped := idSet()
	for _, b := range blobs {
		if _, ok := p.Index().Find(b.ID); ok {
			dropped[b.ID] = true
		}
	}
	if len(dropped) == 0 {
		return nil, false, nil
	}
	ranks, previous := make([]uint64, (p.Len()+63)/64), object.ID{}
	for pos := range p.Len() {
		// A pack may hold an object twice, and a Builder takes it once.
		if id := p.Index().ID(pos); !dropped[id] && id != previous {
			rank := order.Rank(pos)
			ranks[rank/64] |= 1 << (rank % 64)
			previous = id
		}
	}
	b := pack.NewBuilder(r.format, r.peek, vfs.On(r.fs, &pack.BuildOptions{}))
	if b.AddStored(p.Pack, ranks); b.Len() == 0 {
		return nil, true, nil
	}
	staged, err := b.Stage(ctx, dir)
	return staged, true, err
}
