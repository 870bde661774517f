package storage

import (
	"context"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/object"
)

// askingKey marks the context of a call to Options.Promisor, whose own reads
// must not call it again.
type askingKey struct{}

// partial reports whether the config names a promisor remote.
func (c *Config) partial() bool {
	if _, ok := c.Get("extensions.partialClone"); ok {
		return true
	}
	return slices.ContainsFunc(c.Subsections("remote"), func(name string) bool {
		on, _ := c.Bool("remote."+name+".promisor", false)
		return on
	})
}

// promised reports whether a miss should go on to a promisor remote.
func (r *Repository) promised(ctx context.Context) bool {
	if r.opts.Promisor == nil || r.readOnly() || ctx.Value(askingKey{}) == r.shared {
		return false
	}
	c, err := r.Config(ctx)
	return err == nil && c.partial()
}

// offline returns a read-only view of r that asks no promisor remote.
func (r *Repository) offline() *Repository { return r.view(offlineView, r.local) }

func (r *Repository) askPromisor(ctx context.Context, ids []object.ID) error {
	if err := r.opts.Promisor(context.WithValue(ctx, askingKey{}, r.shared), r, ids); err != nil {
		return fmt.Errorf("fetch %s from the promisor remote: %w", describe(ids), err)
	}
	return nil
}

// describe names the first of some objects and counts the rest.
func describe(ids []object.ID) string {
	if len(ids) == 1 {
		return "object " + ids[0].String()
	}
	return fmt.Sprintf("object %s and %d more", ids[0], len(ids)-1)
}

// Prefetch fetches in one request those of ids that a partial clone lacks.
// In any other repository it does nothing.
func (r *Repository) Prefetch(ctx context.Context, ids []object.ID) error {
	if !r.promised(ctx) {
		return nil
	}
	missing, err := r.Missing(ctx, ids)
	if err != nil || len(missing) == 0 {
		return err
	}
	slices.SortFunc(missing, object.ID.Compare)
	return r.askPromisor(ctx, slices.Compact(missing))
}
