package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
)

// restartGrace writes again each new value of some updates that gc has found
// unreachable. If the ref is deleted later, the object then gets a full grace
// period, even if no gc has run in between.
func (r *Repository) restartGrace(ctx context.Context, updates []refs.Update) error {
	tips := newValues(updates)
	if len(tips) == 0 {
		return nil
	}
	v, err := r.local.View(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	revived, err := gc.InGrace(ctx, v, r.notes(ctx), tips)
	if err != nil {
		return err
	}
	for _, id := range revived {
		content, err := v.Read(ctx, id)
		if errors.Is(err, object.ErrNotFound) {
			continue // It has no local copy that could expire.
		}
		if err == nil {
			_, err = r.Write(ctx, content.Type, content.Size, object.Verify(content.Info, content))
			_ = content.Close()
		}
		if err != nil {
			return fmt.Errorf("restart the grace period of %s: %w", id, err)
		}
	}
	return nil
}
