package clone

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
)

// undo removes what a failed clone made. It takes every step, even if one fails
// or ctx has ended.
func (c *cloner) undo(ctx context.Context) error {
	storesErr := c.emptySuppliedStores(context.WithoutCancel(ctx))
	closeErr := c.closeRepo()
	return errors.Join(storesErr, closeErr, c.folder.Abandon())
}

// emptySuppliedStores empties the ref store and the pack store, if the caller
// supplied them. [storage.Init] accepts only empty stores. So all that they hold
// came from this clone, and another attempt would be refused if it stayed.
func (c *cloner) emptySuppliedStores(ctx context.Context) error {
	if !c.madeRepo {
		return nil
	}
	if store := c.opts.Storage.Refs; store != nil {
		if err := deleteAllRefs(ctx, store); err != nil {
			return err
		}
	}
	if store := c.opts.Storage.Packs; store != nil {
		return retireAllPacks(ctx, store)
	}
	return nil
}

func deleteAllRefs(ctx context.Context, store refs.Store) error {
	tx := refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Force: true}}}
	for ref, err := range store.List(ctx, "") {
		if err != nil {
			return err
		}
		tx.Updates = append(tx.Updates, refs.Update{Name: ref.Name, Force: true})
	}
	return store.Apply(ctx, tx)
}

func retireAllPacks(ctx context.Context, store pack.Store) error {
	files, err := store.List(ctx)
	if err != nil {
		return err
	}
	names := make([]string, len(files))
	for i, f := range files {
		names[i] = f.Name
	}
	return store.Retire(ctx, names)
}

// closeRepo closes the repository, if it is open.
func (c *cloner) closeRepo() error {
	if c.repo == nil {
		return nil
	}
	err := c.repo.Close()
	c.repo = nil
	return err
}
