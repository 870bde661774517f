package storage

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/connect"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// reachableOnlyKey confines a repository's peers to what its refs reach.
const reachableOnlyKey = "gitkeel.reachableOnly"

// confinement makes a quarantine treat an object as absent unless its packs
// brought it or a ref reaches it. Knowing an id then proves nothing.
type confinement struct {
	q *Quarantine

	mu   sync.Mutex
	w    *walkable // Set by the first question, with tips and near.
	tips []object.ID
	near func(object.ID) bool // The tips, and the commits that the packs build on, with their trees.
	all  func(object.ID) bool // Only made if near is not enough: it may walk all of history.
}

// confine returns the quarantine's confinement, or nil if the config asks for none.
func (q *Quarantine) confine(ctx context.Context) (*confinement, error) {
	c, err := q.repo.Config(ctx)
	if err != nil {
		return nil, err
	}
	if on, err := c.Bool(reachableOnlyKey, false); !on || err != nil {
		return nil, err
	}
	return &confinement{q: q}, nil
}

// confineLate confines a quarantine that was open when the repository was first
// forked. Its packs may have built on what the fork has put in an ODB since.
func (q *Quarantine) confineLate(ctx context.Context) error {
	if q.confined != nil {
		return nil
	}
	c, err := q.confine(ctx)
	if c == nil {
		return err
	}
	withheld, err := c.withheld(ctx, q.bases)
	if err == nil && len(withheld) > 0 {
		err = &MissingError{IDs: withheld}
	}
	if err != nil {
		c.close()
		return err
	}
	q.confined = c
	return nil
}

func (c *confinement) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.w != nil {
		c.w.View.Release()
		c.w, c.all = nil, nil
	}
}

// withheld returns those of ids that no ref reaches.
func (c *confinement) withheld(ctx context.Context, ids []object.ID) (_ []object.ID, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(ids) == 0 {
		return nil, nil
	} else if c.w == nil {
		if err := c.start(ctx); err != nil {
			return nil, err
		}
	}
	if ids, err = reach.Without(ids, c.near); len(ids) == 0 || err != nil {
		return nil, err
	} else if c.all == nil {
		if c.all, err = reach.Reached(ctx, c.w.Source, c.tips); err != nil {
			return nil, err
		}
	}
	return reach.Without(ids, c.all)
}

func (c *confinement) start(ctx context.Context) (err error) {
	r := c.q.repo
	if c.tips, err = r.tips(ctx); err != nil {
		return err
	}
	w, err := r.walkable(ctx, c.tips)
	if err != nil {
		return err
	}
	edge, _, _ := c.q.links.Boundary()
	strays, err := reach.Unreachable(ctx, w.Source, edge, c.tips)
	stray := idSet(strays)
	edge = slices.DeleteFunc(edge, func(id object.ID) bool { return stray[id] })
	var inEdge func(object.ID) bool
	if err == nil {
		parentless := w.Source
		parentless.Shallow = slices.Concat(w.Shallow, edge)
		inEdge, err = reach.Reached(ctx, parentless, edge)
	}
	if err != nil {
		w.View.Release()
		return err
	}
	isTip := idSet(c.tips)
	c.w, c.near = w, func(id object.ID) bool { return isTip[id] || inEdge(id) }
	return nil
}

// admits fails as for an absent object unless the packs may use one.
func (c *confinement) admits(ctx context.Context, id object.ID) error {
	if c.q.links.Type(id) != 0 {
		return nil
	}
	withheld, err := c.withheld(ctx, []object.ID{id})
	if len(withheld) > 0 {
		return &object.NotFoundError{ID: id}
	}
	return err
}

// check fails if tips lead through the packs to an object that is withheld.
func (c *confinement) check(ctx context.Context, v *local.View, tips, shallow []object.ID) error {
	links := c.q.links
	outside := slices.DeleteFunc(slices.Clone(tips), func(id object.ID) bool { return links.Type(id) != 0 })
	suspects, err := c.withheld(ctx, append(outside, links.Lacking()...))
	if len(suspects) == 0 {
		return err
	}
	// Some are named only by objects that these tips do not need.
	boundary, err := c.q.repo.Shallow(ctx)
	if err != nil {
		return err
	}
	suspect, parentless, seen := idSet(suspects), idSet(boundary, shallow), idSet()
	var missing []object.ID
	for todo := slices.Clone(tips); len(todo) > 0; todo = todo[1:] {
		id := todo[0]
		if seen[id] {
			continue
		}
		if seen[id] = true; suspect[id] {
			missing = append(missing, id)
		} else if t := links.Type(id); t != 0 && t != object.TypeBlob {
			_, content, err := v.Bytes(ctx, id)
			if err == nil {
				err = connect.Named(v.Format(), t, content, nil, func(next object.ID, t object.Type) {
					if !seen[next] && (t != object.TypeCommit || !parentless[id]) {
						todo = append(todo, next)
					}
				})
			}
			if err != nil && !errors.Is(err, object.ErrNotFound) { // It was in a pack that failed.
				return err
			}
		}
	}
	return missingUnlessPromised(ctx, v, missing)
}
