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

// Selection is the set of objects that a query chose.
type Selection struct {
	Packed   []bitmap.Set // For each of the View's packs, the ranks of its chosen objects. No object is in two.
	Unpacked []Object     // Loose, external or missing. The caller applies a filter's size limit to these.
	Hints    []Object     // The packed objects that may need a new delta, with their hints.
	Bases    []Object     // For a thin pack: what the receiver has at the paths of new objects.

	Shallow, Unshallow []object.ID // The commits where the receiver's history is newly cut, and cut no more.
	Excluded           []object.ID // Those of Request.Exclude that would otherwise have been chosen.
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

// numberedHint is the hint for the object with the number n.
type numberedHint struct {
	n    int
	hint pack.Hint
}

// finish makes the last changes to sel.send, and turns it into a Selection.
func (sel *selector) finish() (*Selection, error) {
	out := &Selection{sel: sel, Shallow: sel.ids(sel.shallow), Unshallow: sel.ids(sel.unshallow)}
	if err := sel.dropLarge(); err != nil {
		return nil, err
	}
	if err := sel.addTags(); err != nil {
		return nil, err
	}
	out.Excluded = sel.dropExcluded()
	bases, err := sel.thinBases()
	if err != nil {
		return nil, err
	}
	out.Bases = bases
	sel.listObjects(out)
	out.Work = sel.work
	sel.hints = nil // The Selection keeps sel alive, and has its own copy of these.
	return out, nil
}

// dropExcluded removes the blobs in Request.Exclude, unless they are wants
// themselves. It returns those that it removed.
func (sel *selector) dropExcluded() (dropped []object.ID) {
	for _, id := range sel.req.Exclude {
		n, ok := sel.lookUpNumber(id)
		if ok && sel.send.Has(n) && sel.blobs.Has(n) && !sel.named.Has(n) {
			sel.send.Remove(n)
			dropped = append(dropped, id)
		}
	}
	return dropped
}

// listObjects fills in out.Packed, out.Hints and out.Unpacked.
func (sel *selector) listObjects(out *Selection) {
	// Each pack's numbers fill whole words of the bit set, so a slice of it holds ranks.
	firstUnpacked := sel.firstUnpacked()
	packed := sel.send.Below(firstUnpacked)
	for i, start := range sel.starts[:len(sel.orders)] {
		out.Packed = append(out.Packed, packed[start/64:sel.starts[i+1]/64])
	}

	unpackedHints := map[int]pack.Hint{}
	for _, h := range sel.hints {
		switch {
		case h.n >= firstUnpacked:
			unpackedHints[h.n] = h.hint
		case sel.send.Has(h.n):
			out.Hints = append(out.Hints, sel.object(h.n, h.hint))
		}
	}
	for n := range sel.send.From(firstUnpacked) {
		out.Unpacked = append(out.Unpacked, sel.object(n, unpackedHints[n]))
	}
}

func (sel *selector) object(n int, hint pack.Hint) Object {
	return Object{ID: sel.id(n), Hint: hint, Blob: sel.blobs.Has(n), Packed: n < sel.firstUnpacked(), Named: sel.named.Has(n)}
}

// dropLarge applies the filter's size limit to the packed blobs.
func (sel *selector) dropLarge() error {
	if sel.req.Filter.sizeLimit == 0 {
		return nil
	}
	for n := range sel.blobs.Below(sel.firstUnpacked()).From(0) {
		info, err := sel.statPacked(n)
		if err := cmp.Or(err, sel.ctx.Err()); err != nil {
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
		n, ok := sel.lookUpNumber(id)
		return ok && sel.send.Has(n)
	}
	for _, ref := range sel.req.Tags {
		// Where a ref's peeled value is known, it often saves reading the tag.
		lightweight := ref.Peeled == ref.ID
		if lightweight || !ref.Peeled.IsZero() && !sent(ref.Peeled) || sent(ref.ID) {
			continue
		}
		chain, err := sel.peel([]object.ID{ref.ID}, optional)
		if err != nil {
			return err
		}
		// A tagged blob that is in an ODB counts as absent, since no ODB was asked.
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
	defer vfs.Guard().Recover(&fault, mappedFiles) // After a fault the answer is false.
	return s.sel.isBase(id)
}

// isBase reports whether an object is had, is not sent, and is not one that the
// receiver's filter may have left out.
func (sel *selector) isBase(id object.ID) bool {
	n, ok := sel.lookUpNumber(id)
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
