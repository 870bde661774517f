package reach

import (
	"cmp"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// maxEdges is how many of the receiver's commits are searched for bases.
const maxEdges = 4

// bases returns what the newest edges have at the paths where something is
// sent. It reads only the trees along those paths.
func (sel *selector) bases() ([]Object, error) {
	if !sel.req.Thin || len(sel.edges) == 0 || len(sel.hints) == 0 {
		return nil, nil
	}
	changed := make(map[pack.Hint]bool, len(sel.hints))
	for _, h := range sel.hints {
		changed[h.hint] = true
	}
	slices.SortFunc(sel.edges, func(a, b *commit) int { return cmp.Compare(b.time, a.time) })

	var bases []Object
	seen := map[object.ID]bool{}
	add := func(base Object) {
		if changed[base.Hint] && !seen[base.ID] {
			_, base.Packed = sel.packed(base.ID)
			seen[base.ID], bases = true, append(bases, base)
		}
	}
	for _, c := range sel.edges[:min(len(sel.edges), maxEdges)] {
		add(Object{ID: c.tree})
	}
	for i := 0; i < len(bases); i++ {
		tree := bases[i]
		if tree.Blob {
			continue
		}
		data, err := sel.read(sel.number(tree.ID), object.TypeTree, optional)
		if err = cmp.Or(err, sel.ctx.Err()); err != nil && !sel.tolerable(err, optional) {
			return nil, err
		}
		sel.work.Trees++
		for scan := object.ScanTree(sel.Format, data); scan.Next(); {
			if t := scan.Mode().Type(); t != object.TypeCommit {
				add(Object{ID: scan.ID(), Hint: pack.NameHint(tree.Hint, scan.Name()), Blob: t == object.TypeBlob})
			}
		}
	}
	return slices.DeleteFunc(bases, func(base Object) bool { return !sel.isBase(base.ID) }), nil
}
