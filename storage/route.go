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
	chain       *odb.Chain
	view        *local.View
	isCandidate func(object.ID, object.Type) (bool, error)

	moves   []odb.Located
	decided map[object.ID]bool // The blobs in moves.
}

// newRouter returns a router that looks only at the trees and blobs that isCandidate
// accepts. It gets the .gitattributes files from read.
func (r *Repository) newRouter(ctx context.Context, chain *odb.Chain, v *local.View, read pack.Source, isCandidate func(object.ID, object.Type) (bool, error)) (*router, error) {
	opts, err := r.attributeOptions(ctx, []string{route.Attribute})
	if err != nil {
		return nil, err
	}
	rt := &router{chain: chain, view: v, isCandidate: isCandidate, decided: map[object.ID]bool{}}
	rt.Walker = route.Walker{
		Format:  r.format,
		Options: opts,
		Files:   r.attributesFiles(read),
		Tree:    rt.readTree,
		Found:   func(id object.ID, attr attributes.Attr) error { return rt.decide(ctx, id, attr) },
	}
	return rt, nil
}

// readTree returns a tree's content, or nil for a tree that need not be walked.
func (rt *router) readTree(ctx context.Context, id object.ID) ([]byte, error) {
	if ok, err := rt.isCandidate(id, object.TypeTree); !ok {
		return nil, err
	}
	_, content, err := rt.view.Bytes(ctx, id)
	return content, err
}

// decide adds a blob to moves if its attribute, or else its size, sends it to an ODB.
func (rt *router) decide(ctx context.Context, id object.ID, attr attributes.Attr) error {
	optedOut := attr.State == attributes.Unset
	mayMove := attr.State == attributes.Valued || !optedOut && rt.chain.BySize()
	if rt.decided[id] || !mayMove {
		return nil
	}
	if ok, err := rt.isCandidate(id, object.TypeBlob); !ok {
		return err
	}
	info, err := rt.view.Stat(ctx, id)
	if err != nil {
		return err
	}
	if o := rt.chain.Route(attr, info.Size); o != nil && info.Type == object.TypeBlob {
		rt.moves = append(rt.moves, odb.Located{Info: info, ODB: o})
		rt.decided[id] = true
	}
	return nil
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

// route puts into their ODBs the blobs that the quarantined commits' own attributes
// send there, and takes them out of the packs. It also takes out the external blobs
// that were appended to complete a thin pack.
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

	// Find the blobs to move. A commit that no ref needs may name any blob as its
	// .gitattributes, so those are read through q.peek, which keeps a fork confined.
	rt, err := q.view.newRouter(ctx, chain, v, q.peek, func(id object.ID, t object.Type) (bool, error) {
		if q.links.Type(id) != t {
			return false, nil // It did not come in these packs.
		}
		if q.packFailed != nil {
			return v.Has(ctx, id)
		}
		return true, nil
	})
	if err != nil {
		return err
	}
	if warn != nil {
		q.explainRules(rt, warn)
	}
	for _, root := range q.links.Roots() {
		if err := rt.Walk(ctx, root); err != nil {
			return err
		}
	}

	// Put them. One that an ODB fails to take stays in its pack, unless that is required.
	moved, err := odb.PutAll(ctx, rt.moves, v.Read, odb.PutOptions{})
	if err != nil {
		return err
	}
	maybeExternal := slices.DeleteFunc(q.bases, func(id object.ID) bool {
		p, _ := v.Base.Packed(id)
		return p != nil || rt.decided[id]
	})
	moved = append(moved, chain.Held(ctx, maybeExternal)...)

	// Rewrite the packs without them.
	for _, in := range q.packs {
		slim, changed, err := q.view.packWithout(ctx, in.open, moved, q.dir.Path)
		if err != nil {
			return err
		}
		if changed {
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

// packWithout stages in dir a copy of a pack that lacks some blobs, if it has any
// of them. Deltas against those are rebuilt. The copy is nil if it would be empty.
func (r *Repository) packWithout(ctx context.Context, p *local.Pack, blobs []odb.Located, dir string) (_ *pack.Staged, changed bool, err error) {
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
	ranks := make([]uint64, (p.Len()+63)/64) // A bit for each object that stays.
	var previous object.ID
	for pos := range p.Len() {
		// A pack may hold an object twice, and a Builder takes it once.
		if id := p.Index().ID(pos); !dropped[id] && id != previous {
			rank := order.Rank(pos)
			ranks[rank/64] |= 1 << (rank % 64)
			previous = id
		}
	}
	b := pack.NewBuilder(r.format, r.peek, vfs.On(r.fs, &pack.BuildOptions{}))
	b.AddStored(p.Pack, ranks)
	if b.Len() == 0 {
		return nil, true, nil
	}
	staged, err := b.Stage(ctx, dir)
	return staged, true, err
}
