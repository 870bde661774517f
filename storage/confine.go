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

// confinement makes a quarantine treat an object as absent unless the quarantine's
// packs brought it or a ref reaches it. Forks share packs and ODBs, so without this
// a peer could obtain another fork's object by pushing something that names its id.
// An object that is treated so is called withheld.
//
// Whether a ref reaches an object is tested in two stages, because the first is
// cheap and answers for most pushes.
type confinement struct {
	q *Quarantine

	mu sync.Mutex

	// These are set by start, when withheld is first called.
	walk *walkable
	tips []object.ID // The values of the refs.

	// reachedNearby is the first stage. It accepts the tips, and the reachable commits
	// that the packs build on, with all that is in the trees of those commits.
	reachedNearby func(object.ID) bool

	// reachedAnywhere is the second stage. It is made only when the first is not
	// enough, because that may walk all of history.
	reachedAnywhere func(object.ID) bool
}

// confine returns the quarantine's confinement, or nil if the config asks for none.
func (q *Quarantine) confine(ctx context.Context) (*confinement, error) {
	c, err := q.repo.Config(ctx)
	if err != nil {
		return nil, err
	}
	on, err := c.Bool(reachableOnlyKey, false)
	if err != nil || !on {
		return nil, err
	}
	return &confinement{q: q}, nil
}

// confineLate confines a quarantine that was already open when the repository was
// first forked. The fork may have put blobs in a shared ODB since then, and a thin
// pack may have been completed with one of them. If so, confineLate fails.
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
	if c.walk != nil {
		c.walk.View.Release()
		c.walk, c.reachedAnywhere = nil, nil
	}
}

// withheld returns those of ids that no ref reaches.
func (c *confinement) withheld(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(ids) == 0 {
		return nil, nil
	}
	if c.walk == nil {
		if err := c.start(ctx); err != nil {
			return nil, err
		}
	}
	rest, err := reach.Without(ids, c.reachedNearby)
	if err != nil || len(rest) == 0 {
		return nil, err
	}
	if c.reachedAnywhere == nil {
		c.reachedAnywhere, err = reach.Reached(ctx, c.walk.Source, c.tips)
		if err != nil {
			return nil, err
		}
	}
	return reach.Without(rest, c.reachedAnywhere)
}

// start reads the refs and prepares the first stage. The caller holds mu.
func (c *confinement) start(ctx context.Context) (err error) {
	r := c.q.repo
	c.tips, err = r.tips(ctx)
	if err != nil {
		return err
	}
	w, err := r.walkable(ctx, c.tips)
	if err != nil {
		return err
	}
	inBaseCommit, err := c.baseCommitContents(ctx, w)
	if err != nil {
		w.View.Release()
		return err
	}
	isTip := idSet(c.tips)
	c.walk = w
	c.reachedNearby = func(id object.ID) bool { return isTip[id] || inBaseCommit(id) }
	return nil
}

// baseCommitContents returns a test that accepts the commits which the packs build
// on, and all that is in their trees. A commit counts only if a ref reaches it.
func (c *confinement) baseCommitContents(ctx context.Context, w *walkable) (func(object.ID) bool, error) {
	commits, _, _ := c.q.links.Boundary()
	unreachable, err := reach.Unreachable(ctx, w.Source, commits, c.tips)
	if err != nil {
		return nil, err
	}
	isUnreachable := idSet(unreachable)
	commits = slices.DeleteFunc(commits, func(id object.ID) bool { return isUnreachable[id] })

	// Calling the commits shallow keeps the walk out of their parents.
	parentless := w.Source
	parentless.Shallow = slices.Concat(w.Shallow, commits)
	return reach.Reached(ctx, parentless, commits)
}

// admits returns nil if the packs may use an object. For a withheld object it
// returns the same error as for an absent one.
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

// check fails if tips lead through the packs to an object that is withheld. The
// commits in shallow are taken to have no parents.
func (c *confinement) check(ctx context.Context, v *local.View, tips, shallow []object.ID) error {
	links := c.q.links
	tipsNotBrought := slices.DeleteFunc(slices.Clone(tips), func(id object.ID) bool { return links.Type(id) != 0 })
	withheld, err := c.withheld(ctx, append(tipsNotBrought, links.Lacking()...))
	if len(withheld) == 0 {
		return err
	}
	// A withheld object does no harm if it is named only by objects that these tips
	// do not need. So walk from the tips, through the packs, to see which are needed.
	boundary, err := c.q.repo.Shallow(ctx)
	if err != nil {
		return err
	}
	isWithheld, parentless, seen := idSet(withheld), idSet(boundary, shallow), idSet()
	var missing []object.ID
	for todo := slices.Clone(tips); len(todo) > 0; todo = todo[1:] {
		id := todo[0]
		if seen[id] {
			continue
		}
		seen[id] = true
		if isWithheld[id] {
			missing = append(missing, id)
			continue
		}
		t := links.Type(id)
		if t == 0 || t == object.TypeBlob {
			continue // It is outside the packs, or names nothing.
		}
		_, content, err := v.Bytes(ctx, id)
		if errors.Is(err, object.ErrNotFound) {
			continue // It was in a pack that failed.
		}
		if err != nil {
			return err
		}
		err = connect.Named(v.Format(), t, content, nil, func(next object.ID, nextType object.Type) {
			if !seen[next] && (nextType != object.TypeCommit || !parentless[id]) {
				todo = append(todo, next)
			}
		})
		if err != nil {
			return err
		}
	}
	return missingUnlessPromised(ctx, v, missing)
}
