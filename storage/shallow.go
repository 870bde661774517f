package storage

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Shallow returns the commits whose parents a shallow repository lacks.
func (r *Repository) Shallow(ctx context.Context) ([]object.ID, error) {
	data, err := vfs.ReadFile(r.fs, r.path("shallow"))
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	var ids []object.ID
	for text := range strings.FieldsSeq(string(data)) {
		id, err := r.format.ParseID(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w: %v", r.path("shallow"), object.ErrCorrupt, err)
		}
		ids = append(ids, id)
	}
	return ids, ctx.Err()
}

// editShallow adds commits to the shallow file and removes others.
func (r *Repository) editShallow(ctx context.Context, add, remove []object.ID) error {
	if len(add)+len(remove) == 0 {
		return nil
	}
	lock, err := lockfile.Acquire(ctx, r.fs, r.path("shallow"), lockWait)
	if err != nil {
		return err
	}
	defer lock.Release()
	ids, err := r.Shallow(ctx)
	if err != nil {
		return err
	}
	gone := idSet(remove)
	var data []byte
	for _, id := range slices.Compact(slices.SortedFunc(slices.Values(append(ids, add...)), object.ID.Compare)) {
		if !gone[id] {
			data = append(append(data, id.String()...), '\n')
		}
	}
	if len(data) > 0 {
		return lock.Commit(data)
	}
	if err := r.fs.Remove(r.path("shallow")); err != nil && !vfs.Absent(err) {
		return err
	}
	return r.fs.SyncDir(r.path())
}

func idSet(lists ...[]object.ID) map[object.ID]bool {
	set := map[object.ID]bool{}
	for _, id := range slices.Concat(lists...) {
		set[id] = true
	}
	return set
}
