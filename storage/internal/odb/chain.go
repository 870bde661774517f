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

// Chain is a repository's ODBs in lookup order. It is safe for concurrent use. Its
// ODBs never change: when the config does, the repository makes a new Chain.
type Chain struct {
	ODBs []*ODB // The repository's own, and then those that it borrows.

	env *Env
	own []*ODB // Only these are written to.

	// unbound are the config sections that have a policy but no backend. Reads skip
	// them. A blob can be routed to one, and its put then fails under that policy.
	unbound []*ODB

	warned sync.Map // The unknown ODB names that Route has warned about.

	mu      sync.Mutex
	flights map[object.ID]*flight // The downloads in progress.
}

// NewChain returns a chain that reads from own and borrowed, and routes to own.
func NewChain(env *Env, own, unbound, borrowed []*ODB) *Chain {
	return &Chain{ODBs: slices.Concat(own, borrowed), own: own, unbound: unbound, env: env, flights: map[object.ID]*flight{}}
}

// Own returns the ODBs that the repository's own config and options name.
func (c *Chain) Own() []*ODB { return c.own }

// Borrowed returns the ODBs of the repositories that this one has as alternates.
func (c *Chain) Borrowed() []*ODB { return c.ODBs[len(c.own):] }

// Routes reports whether [Chain.Route] can return an ODB at all. If not, a writer
// need not read any attributes.
func (c *Chain) Routes() bool { return len(c.own)+len(c.unbound) > 0 }

// BySize reports whether a blob's size alone can send it to an ODB.
func (c *Chain) BySize() bool {
	return slices.ContainsFunc(c.own, func(o *ODB) bool { return o.MinSize > 0 })
}

// Route returns the ODB for a blob whose path has this odb attribute, or nil if the
// blob stays in the repository:
//
//   - "-odb" keeps it in the repository.
//   - "odb=NAME" sends it to that ODB, if there is one.
//   - Otherwise it goes to the ODB with the highest minSize that the blob reaches.
func (c *Chain) Route(attr attributes.Attr, size int64) *ODB {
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
	var best *ODB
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

// Locate finds objects with one call to each ODB. It downloads nothing, except from
// a helper that cannot list what it has.
//
// If an ODB fails and some objects are not found, Locate returns an error, since that
// ODB may hold them. If the error is a *[DamageError], the objects that it does not
// list are known to be missing.
func (c *Chain) Locate(ctx context.Context, ids []object.ID) (found []Located, missing []object.ID, err error) {
	found, missing, cannotStat, err := c.stat(ctx, ids)
	for _, o := range cannotStat {
		missing = slices.DeleteFunc(missing, func(id object.ID) bool {
			if ctx.Err() != nil {
				return false
			}
			info, failure := c.statByDownload(ctx, o, id)
			if failure == nil {
				found = append(found, Located{info, o})
				return true
			}
			if !errors.Is(failure, object.ErrNotFound) {
				err = worse(err, failure)
			}
			return false
		})
	}
	if len(missing) == 0 {
		return found, nil, nil
	}
	if err == nil {
		err = confirmMiss(ctx, c.ODBs)
	}
	return found, missing, cmp.Or(ctx.Err(), err)
}

// Held returns those of ids that some ODB is known to hold. It downloads nothing.
// An ODB that fails counts as holding none of them, with a warning.
func (c *Chain) Held(ctx context.Context, ids []object.ID) []Located {
	found, _, _, err := c.stat(ctx, ids)
	if err != nil && ctx.Err() == nil {
		c.env.Logger.WarnContext(ctx, "cannot tell which blobs an ODB holds", "error", err)
	}
	return found
}

// SurelyMissing returns those of ids of which no ODB has a copy, good or damaged. It
// downloads nothing, and so returns none if an ODB cannot say what it holds.
func (c *Chain) SurelyMissing(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	_, missing, cannotStat, err := c.stat(ctx, ids)
	if len(cannotStat) > 0 || len(missing) == 0 {
		return nil, nil
	}
	if damage, ok := errors.AsType[*DamageError](err); ok {
		return slices.DeleteFunc(missing, func(id object.ID) bool { return damage.Objects[id] != nil }), nil
	}
	return missing, err
}

// worse chooses which of two errors to report. Either may be nil. A *DamageError
// says that all other objects were answered for, so any other error outranks it, and
// two of them are merged into a.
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

// stat asks each ODB about the objects that the earlier ones lack. The ODBs that
// cannot say what they hold are returned in cannotStat.
func (c *Chain) stat(ctx context.Context, ids []object.ID) (found []Located, missing []object.ID, cannotStat []*ODB, failure error) {
	missing = slices.Clone(ids)
	for _, o := range c.ODBs {
		if len(missing) == 0 {
			break
		}
		held, err := o.Stat(ctx, missing)
		if errors.Is(err, errors.ErrUnsupported) {
			cannotStat = append(cannotStat, o)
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
	return found, missing, cannotStat, failure
}

// statByDownload downloads an object to learn whether o has it, and caches it.
func (c *Chain) statByDownload(ctx context.Context, o *ODB, id object.ID) (object.Info, error) {
	r, err := c.read(ctx, []*ODB{o}, id)
	if err != nil {
		return object.Info{}, err
	}
	defer r.Close()
	_, err = io.Copy(io.Discard, r)
	return r.Info, err
}
