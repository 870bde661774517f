package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/s3client"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire"
)

// checkedODB is one repository's namespace in a store. It puts nothing into the
// wrong store, and does not take that store's word that a blob is missing. Its
// outages match [wire.ErrUnavailable], as those of the packs' bucket do.
type checkedODB struct {
	external.Backend
	identity  *store.Identity
	namespace string
	user      storeid.User
}

func (o checkedODB) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	found, err := o.Backend.Stat(ctx, ids)
	if err != nil {
		return nil, markOutage(ctx, err)
	}
	if len(found) < len(ids) {
		if err := o.identity.Verify(ctx); err != nil {
			return nil, unavailable(ctx, err)
		}
	}
	return found, nil
}

func (o checkedODB) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	r, err := o.Backend.Get(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		if err := o.identity.Verify(ctx); err != nil {
			return nil, unavailable(ctx, err)
		}
	}
	return r, markOutage(ctx, err)
}

func (o checkedODB) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if err := o.claim(ctx); err != nil {
		return unavailable(ctx, err)
	}
	start := time.Now()
	if err := o.Backend.Put(ctx, info, r); err != nil {
		return markOutage(ctx, err)
	}
	return unavailable(ctx, o.identity.RequireAfter(ctx, start))
}

// claim fails unless the store is the right one, and lists the repository among
// the users of the namespace. Once it is listed, one lookup shows both.
func (o checkedODB) claim(ctx context.Context) error {
	id, err := o.identity.ID(ctx)
	if err != nil {
		return err
	}
	users := storeid.Users{Store: o.identity.Records, Namespace: o.namespace}
	listed, err := users.Has(ctx, id, o.user)
	if err != nil || listed {
		return err
	}
	if err := o.identity.Require(ctx); err != nil {
		return err
	}
	return users.Add(ctx, id, o.user)
}

// markOutage makes an error match [wire.ErrUnavailable] if a later try may work.
func markOutage(ctx context.Context, err error) error {
	if s3client.Classify(ctx, err) == s3client.Other {
		return err
	}
	return unavailable(ctx, err)
}

// unavailable blames the storage for an error, unless the caller has given up.
func unavailable(ctx context.Context, err error) error {
	if err == nil || ctx.Err() != nil {
		return err
	}
	return fmt.Errorf("%w: %v", wire.ErrUnavailable, err)
}
