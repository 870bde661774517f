package odb

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/object"
)

// Chain is a repository's ODBs in lookup order.
type Chain struct {
	ODBs []*ODB // The repository's own, and then those that it borrows.

	env     *Env
	own     []*ODB // Only these are written to.
	unbound []*ODB // Sections with a policy but no backend. Only a put finds that out.
	warned  sync.Map

	mu      sync.Mutex
	flights map[object.ID]*flight
}

// NewChain returns a chain that reads from own and borrowed, and routes to own.
func NewChain(env *Env, own, unbound, borrowed []*ODB) *Chain {
	return &Chain{ODBs: slices.Concat(own, borrowed), own: own, unbound: unbound, env: env, flights: map[object.ID]*flight{}}
}

// Own returns the ODBs that the repository's own config and options name.
func (c *Chain) Own() []*ODB { return c.own }

// Borrowed returns the ODBs of the repositories that this one has as alternates.
func (c *Chain) Borrowed() []*ODB { return c.ODBs[len(c.own):] }

// Routes reports whether the chain has anything to say about where blobs go.
func (c *Chain) Routes() bool { return len(c.own)+len(c.unbound) > 0 }

// BySize reports whether a blob's size alone can send it to an ODB.
func (c *Chain) BySize() bool {
	return slices.ContainsFunc(c.own, func(o *ODB) bool { return o.MinSize > 0 })
}

// Route returns the ODB for a blob whose path has this odb attribute, or nil
// if it stays in the repository. Of several that would take it by size, the
// one with the highest threshold does.
func (c *Chain) Route(attr attributes.Attr, size int64) *ODB {
	var best *ODB
	switch attr.State {
	case attributes.Unset:
		return nil
	case attributes.Valued:
		for _, list := range [][]*ODB{c.own, c.unbound} {
			if i := slices.IndexFunc(list, func(o *ODB) bool { return o.Name == attr.Value }); i >= 0 {
				return list[i]
			}
		}
		if _, again := c.warned.LoadOrStore(attr.Value, true); !again {
			c.env.Logger.Warn("an odb attribute names an ODB that is not configured", "odb", attr.Value)
		}
	}
	for _, o := range c.own {
		if 0 < o.MinSize && o.MinSize <= size && (best == nil || o.MinSize > best.MinSize) {
			best = o
		}
	}
	return best
}

// Located is an object and the first ODB that holds it.
type Located struct {
	object.Info
	ODB *ODB
}

// Locate finds objects with one call to each ODB. Only a helper that cannot
// list what it has makes it download them. It fails if an ODB that could have
// held a missing object did. If the error is a *[DamageError], the objects that
// it does not list are known to be missing.
func (c *Chain) Locate(ctx context.Context, ids []object.ID) (found []Located, missing []object.ID, err error) {
	found, missing, blind, err := c.stat(ctx, ids)
	for _, o := range blind {
		missing = slices.DeleteFunc(missing, func(id object.ID) bool {
			if ctx.Err() != nil {
				return false
			}
			info, failure := c.probe(ctx, o, id)
			if failure == nil {
				found = append(found, Located{info, o})
			} else if !errors.Is(failure, object.ErrNotFound) {
				err = worse(err, failure)
			}
			return failure == nil
		})
	}
	if len(missing) == 0 {
		return found, nil, nil
	}
	return found, missing, cmp.Or(ctx.Err(), err)
}

// Held returns those of ids that some ODB is known to hold. It downloads
// nothing, and takes an ODB that fails for one that holds none.
func (c *Chain) Held(ctx context.Context, ids []object.ID) []Located {
	found, _, _, err := c.stat(ctx, ids)
	if err != nil && ctx.Err() == nil {
		c.env.Logger.WarnContext(ctx, "cannot tell which blobs an ODB holds", "error", err)
	}
	return found
}

// SurelyMissing returns those of ids that no ODB holds, not even damaged. It
// downloads nothing, and so returns none if an ODB cannot say what it holds.
func (c *Chain) SurelyMissing(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	_, missing, blind, err := c.stat(ctx, ids)
	if len(blind) > 0 || len(missing) == 0 {
		return nil, nil
	}
	if damage, ok := errors.AsType[*DamageError](err); ok {
		return slices.DeleteFunc(missing, func(id object.ID) bool { return damage.Objects[id] != nil }), nil
	}
	return missing, err
}

// worse returns the error that leaves more unknown. A *DamageError leaves nothing
// unknown but its own objects, so two of them are merged.
func worse(a, b error) error {
	damageA, aIsDamage := errors.AsType[*DamageError](a)
	damageB, bIsDamage := errors.AsType[*DamageError](b)
	if aIsDamage && bIsDamage {
		maps.Copy(damageA.Objects, damageB.Objects)
		return a
	}
	if aIsDamage {
		return cmp.Or(b, a)
	}
	return cmp.Or(a, b)
}

// stat asks each ODB about what the earlier ones lack. It returns as blind the
// ODBs that cannot say what they hold.
func (c *Chain) stat(ctx context.Context, ids []object.ID) (found []Located, missing []object.ID, blind []*ODB, failure error) {
	missing = slices.Clone(ids)
	for _, o := range c.ODBs {
		if len(missing) == 0 {
			break
		}
		held, err := o.Stat(ctx, missing)
		if errors.Is(err, errors.ErrUnsupported) {
			blind = append(blind, o)
		} else {
			failure = worse(failure, err)
		}
		missing = slices.DeleteFunc(missing, func(id object.ID) bool {
			info, ok := held[id]
			if ok {
				found = append(found, Located{info, o})
			}
			return ok
		})
	}
	return found, missing, blind, failure
}

// probe downloads an object to learn that it is there, and caches it.
func (c *Chain) probe(ctx context.Context, o *ODB, id object.ID) (object.Info, error) {
	r, err := c.read(ctx, []*ODB{o}, id)
	if err != nil {
		return object.Info{}, err
	}
	defer r.Close()
	_, err = io.Copy(io.Discard, r)
	return r.Info, err
}
