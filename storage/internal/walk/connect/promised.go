package connect

import (
	"context"
	"io"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
)

// Unpromised returns those of ids that no object in a promisor pack names. It
// reads all of those packs, so it is for the few ids that a [Walk] leaves.
func Unpromised(ctx context.Context, v *local.View, ids []object.ID) ([]object.ID, error) {
	promised := make(map[object.ID]bool, len(ids))
	for _, id := range ids {
		promised[id] = false
	}
	for _, p := range v.Packs {
		if len(ids) == 0 || !p.Has(".promisor") {
			continue
		}
		err := p.Each(ctx, func(info object.Info, r io.Reader) error {
			if info.Type == object.TypeBlob {
				return nil
			}
			content, err := io.ReadAll(r)
			if err != nil {
				return err
			}
			return Named(v.Format(), info.Type, content, nil, func(id object.ID, _ object.Type) {
				if _, asked := promised[id]; asked {
					promised[id] = true
				}
			})
		})
		if err != nil {
			return nil, err
		}
		ids = slices.DeleteFunc(ids, func(id object.ID) bool { return promised[id] })
	}
	return ids, nil
}
