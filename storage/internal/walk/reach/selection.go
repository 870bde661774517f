package reach

import (
	"cmp"
	"context"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// Selection is a set of objects.
type Selection struct {
	Packed   []bitmap.Set // For each of the View's packs, ranks. No object is in two.
	Unpacked []Object     // Loose, external or missing. The caller applies a filter's limit on size.
	Hints    []Object     // Packed objects that may need a new delta.
	Bases    []Object     // For a thin pack: what the receiver has at the paths of new objects.

	Shallow, Unshallow []object.ID // Changes to the receiver's boundary.
	Excluded           []object.ID // Those of Request.Exclude that would have been in it.
	Work               Work

	sel *selector
}

// Object is an object and what is known of it without reading it.
type Object struct {
	ID     object.ID
	Hint   pack.Hint
	Blob   bool
	Packed bool
	Named  bool // It is a want, or what a wanted tag points to.
}

type hinted struct {
	n    int
	hint pack.Hint
}

func (sel *selector) finish() (*Selection, error) {
	out := &Selection{sel: sel, Shallow: sel.ids(sel.shallow), Unshallow: sel.ids(sel.unshallow)}
	if err := sel.dropLarge(); err != nil {
		return nil, err
	}
	if err := sel.addTags(); err != nil {
		return nil, err
	}
	for _, id := range sel.req.Exclude {
		if n, ok := sel.known(id); ok && sel.send.Has(n) && sel.blobs.Has(n) && !sel.named.Has(n) {
			sel.send.Remove(n)
			out.Excluded = append(out.Excluded, id)
		}
	}
	var err error
	if out.Bases, err = sel.bases(); err != nil {
		return nil, err
	}
	first := sel.firstUnpacked()
	packed := sel.send.Below(first)
	for i, start := range sel.starts[:len(sel.orders)] {
		out.Packed = append(out.Packed, packed[start/64:sel.starts[i+1]/64])
	}
	unpackedHints := map[int]pack.Hint{}
	for _, h := range sel.hints {
		if h.n >= first {
			unpackedHints[h.n] = h.hint
		} else if sel.send.Has(h.n) {
			out.Hints = append(out.Hints, sel.object(h.n, h.hint))
		}
	}
	for n := range sel.send.From(first) {
		out.Unpacked = append(out.Unpacked, sel.object(n, unpackedHints[n]))
	}
	out.Work, sel.hints = sel.work, nil
	return out, nil
}

func (sel *selector) object(n int, hint pack.Hint) Object {
	return Object{ID: sel.id(n), Hint: hint, Blob: sel.blobs.Has(n), Packed: n < sel.firstUnpacked(), Named: sel.named.Has(n)}
}

// dropLarge applies a limit on size to the packed blobs.
func (sel *selector) dropLarge() error {
	if sel.req.Filter.sizeLimit == 0 {
		return nil
	}
	for n := range sel.blobs.Below(sel.firstUnpacked()).From(0) {
		info, err := sel.statPacked(n)
		if err = cmp.Or(err, sel.ctx.Err()); err != nil {
			return err
		}
		if !sel.req.Filter.KeepsSize(info.Size) && !sel.named.Has(n) {
			sel.send.Remove(n)
		}
	}
	return nil
}

// addTags adds the annotated tags that peel to something that is sent.
func (sel *selector) addTags() error {
	sent := func(id object.ID) bool {
		n, ok := sel.known(id)
		return ok && sel.send.Has(n)
	}
	for _, ref := range sel.req.Tags {
		if ref.Peeled == ref.ID || !ref.Peeled.IsZero() && !sent(ref.Peeled) || sent(ref.ID) {
			continue
		}
		chain, err := sel.peel([]object.ID{ref.ID}, optional)
		if err != nil {
			return err
		}
		// An external blob is among the absent, since no ODB was asked.
		if slices.ContainsFunc(slices.Concat(chain.commits, chain.trees, chain.blobs, chain.absent), sel.send.Has) {
			for _, n := range chain.tags {
				sel.send.Add(n)
			}
		}
	}
	return nil
}

// ReceiverHas reports whether the receiver is sure to have an object, so that
// it can be the base of a delta. It is safe for concurrent use.
func (s *Selection) ReceiverHas(id object.ID) bool {
	var fault error
	defer vfs.Guard().Recover(&fault, mapped) // Then it is no base.
	return s.sel.isBase(id)
}

func (sel *selector) isBase(id object.ID) bool {
	n, ok := sel.known(id)
	if !ok || !sel.isHad(n) || sel.send.Has(n) {
		return false
	}
	filter := &sel.req.Filter
	if filter.Spec == "" {
		return true
	}
	// A partial clone would have to fetch a base that its filter left out.
	info, err := sel.View.Stat(context.WithoutCancel(sel.ctx), id)
	switch {
	case err != nil || !filter.keeps(info.Type):
		return false
	case info.Type == object.TypeBlob:
		return !filter.byPath() && filter.KeepsSize(info.Size)
	}
	return info.Type != object.TypeTree || filter.levels == 0
}
