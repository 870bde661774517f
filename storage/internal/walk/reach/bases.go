package reach

import (
	"cmp"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// maxEdges is how many of the receiver's commits are searched for bases.
const maxEdges = 4

// thinBases returns objects of the receiver's that are likely to make good bases
// for the deltas of a thin pack. They are what its newest edge commits have at the
// paths where something is sent. Only the trees along those paths are read.
func (sel *selector) thinBases() ([]Object, error) {
	if !sel.req.Thin || len(sel.edges) == 0 || len(sel.hints) == 0 {
		return nil, nil
	}
	// A hint stands for a path.
	changed := make(map[pack.Hint]bool, len(sel.hints))
	for _, h := range sel.hints {
		changed[h.hint] = true
	}
	slices.SortFunc(sel.edges, func(a, b *commit) int { return cmp.Compare(b.time, a.time) })

	var bases []Object
	seen := map[object.ID]bool{}
	addIfChanged := func(base Object) {
		if changed[base.Hint] && !seen[base.ID] {
			_, base.Packed = sel.packedNumber(base.ID)
			seen[base.ID] = true
			bases = append(bases, base)
		}
	}
	for _, c := range sel.edges[:min(len(sel.edges), maxEdges)] {
		addIfChanged(Object{ID: c.tree})
	}
	// The list is also the queue of trees to read, and grows during this loop.
	for i := 0; i < len(bases); i++ {
		tree := bases[i]
		if tree.Blob {
			continue
		}
		data, err := sel.read(sel.number(tree.ID), object.TypeTree, optional)
		err = cmp.Or(err, sel.ctx.Err())
		if err != nil && !sel.isHarmlessAbsence(err, optional) {
			return nil, err
		}
		sel.work.Trees++
		for scan := object.ScanTree(sel.Format, data); scan.Next(); {
			if t := scan.Mode().Type(); t != object.TypeCommit {
				addIfChanged(Object{ID: scan.ID(), Hint: pack.NameHint(tree.Hint, scan.Name()), Blob: t == object.TypeBlob})
			}
		}
	}
	return slices.DeleteFunc(bases, func(base Object) bool { return !sel.isBase(base.ID) }), nil
}
