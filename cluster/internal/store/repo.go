package store

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/storage"
)

// maxAge is how long a snapshot is used before the database is asked again.
const maxAge = time.Second

// errDeleted is the failure of a call that had already found its repository. So it
// does not match [storage.ErrNotRepository], which says that there is none.
var errDeleted = errors.New("the repository has been deleted")

// ID identifies a repository. Unlike a name, it never changes and is never reused.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Repo is one repository. It is a hosted.Host. It shows all that was committed
// before [Store.Find] last returned it, and is never more than a second behind.
type Repo struct {
	ID ID

	// The Repo sets these flags. The caller clears one when it acts on it.
	Wrote       atomic.Bool // This Repo has published a file.
	Retired     atomic.Bool // A file that it listed is gone.
	WantsReopen atomic.Bool // Opened afresh, it would be faster: a pack could be mapped by now, for one.

	store *Store

	// writeTurn is held during a change. This node's writers queue here, because
	// waiting for the row's lock would take a connection for each of them.
	writeTurn chan struct{}

	mu      sync.Mutex
	state   *snapshot
	checked time.Time // When the database last showed state to be current.
}

func (s *Store) newRepo(state *snapshot) *Repo {
	return &Repo{ID: state.id, store: s, writeTurn: make(chan struct{}, 1), state: state, checked: time.Now()}
}

// Find returns the repository that has a name now, in one round trip. guess is the
// Repo that the caller expects, or nil. If it is the right one, Find brings it up
// to date and returns it.
func (s *Store) Find(ctx context.Context, name string, guess *Repo) (*Repo, error) {
	base, asked := new(snapshot), time.Now()
	if guess != nil {
		base = guess.latest()
	}
	var next *snapshot
	err := s.db.Do(ctx, base.scanNext(&next), snapshotByName, []byte(name), base.stamp, base.version, s.maxRefs)
	switch {
	case err != nil:
		return nil, err
	case next == nil:
		return nil, fmt.Errorf("%q: %w", name, storage.ErrNotRepository)
	case guess == nil || guess.ID != next.id:
		return s.newRepo(next), nil
	}
	guess.advance(base, next, asked)
	return guess, nil
}

// Clone returns another Repo of the same repository, with no flag set.
func (r *Repo) Clone() *Repo { return r.store.newRepo(r.latest()) }

// CatchUp makes r as new as another Repo of the same repository.
func (r *Repo) CatchUp(other *Repo) { r.advance(nil, other.latest(), time.Time{}) }

// latest returns the snapshot that r has, however old it is.
func (r *Repo) latest() *snapshot {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state
}

// current returns a snapshot that is no older than maxAge.
func (r *Repo) current(ctx context.Context) (*snapshot, error) {
	r.mu.Lock()
	state, old := r.state, time.Since(r.checked) > maxAge
	r.mu.Unlock()
	if old {
		return r.refresh(ctx)
	}
	return state, ctx.Err()
}

// refresh asks the database for the newest snapshot.
func (r *Repo) refresh(ctx context.Context) (*snapshot, error) {
	base, asked := r.latest(), time.Now()
	var next *snapshot
	if err := r.store.db.Do(ctx, base.scanNext(&next), snapshotByID, r.ID, base.stamp, base.version, r.store.maxRefs); err != nil {
		return nil, err
	}
	if next == nil {
		return nil, errDeleted
	}
	return r.advance(base, next, asked), nil
}

// advance installs next, the result of a query that began at the time asked, when
// r had the snapshot base. If another query has replaced base meanwhile, the higher
// version wins. Otherwise next wins even with a lower version, which means that the
// database has been restored from a backup.
func (r *Repo) advance(base, next *snapshot, asked time.Time) *snapshot {
	r.mu.Lock()
	defer r.mu.Unlock()
	if next != r.state && (r.state == base || next.version > r.state.version) {
		if r.state.hasFileRetiredIn(next) {
			r.Retired.Store(true)
		}
		r.state = next
	}
	if asked.After(r.checked) {
		r.checked = asked
	}
	return r.state
}
