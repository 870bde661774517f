package storage

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/object"
)

// Shallow returns the commits whose parents a shallow repository lacks.
func (r *Repository) Shallow(ctx context.Context) ([]object.ID, error) {
	data, _, err := r.home.readFile(hosted.Shallow)
	if err != nil {
		return nil, err
	}
	ids, err := r.parseShallow(data)
	return ids, cmp.Or(err, ctx.Err())
}

// ShallowRoots picks, of a sender's shallow commits, those that came in the packs
// while a parent is absent as [Quarantine.Check] judges. It returns those
// parents too.
func (q *Quarantine) ShallowRoots(ctx context.Context, shallow []object.ID) (roots, lacking []object.ID, err error) {
	for id := range idSet(shallow) {
		if q.links.Type(id) != object.TypeCommit {
			continue
		}
		commit, err := q.view.ReadCommit(ctx, id)
		if err != nil {
			return nil, nil, err
		}
		absent, err := q.absent(ctx, commit.Parents)
		if err != nil {
			return nil, nil, err
		}
		if len(absent) > 0 {
			roots, lacking = append(roots, id), append(lacking, absent...)
		}
	}
	return roots, lacking, nil
}

func (q *Quarantine) absent(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	if q.confined == nil {
		return q.view.Missing(ctx, ids)
	}
	return q.confined.withheld(ctx, slices.DeleteFunc(slices.Clone(ids), func(id object.ID) bool { return q.links.Type(id) != 0 }))
}

func (r *Repository) parseShallow(data []byte) (ids []object.ID, err error) {
	for text := range strings.FieldsSeq(string(data)) {
		id, err := r.format.ParseID(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w: %v", r.path("shallow"), object.ErrCorrupt, err)
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// editShallow adds commits to the shallow file and removes others.
func (r *Repository) editShallow(ctx context.Context, add, remove []object.ID) error {
	if len(add)+len(remove) == 0 {
		return nil
	}
	return r.home.editFile(ctx, hosted.Shallow, r.shallowEdit(add, remove))
}

func (r *Repository) shallowEdit(add, remove []object.ID) hosted.Edit {
	return func(before []byte) ([]byte, error) {
		ids, err := r.parseShallow(before)
		if err != nil {
			return nil, err
		}
		return encodeShallow(append(ids, add...), remove), nil
	}
}

func encodeShallow(ids, except []object.ID) (data []byte) {
	gone := idSet(except)
	for _, id := range slices.Compact(slices.SortedFunc(slices.Values(ids), object.ID.Compare)) {
		if !gone[id] {
			data = append(append(data, id.String()...), '\n')
		}
	}
	return data
}

func idSet(lists ...[]object.ID) map[object.ID]bool {
	set := map[object.ID]bool{}
	for _, id := range slices.Concat(lists...) {
		set[id] = true
	}
	return set
}
