package store

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// maxAge is how long a snapshot serves without a question to the database.
const maxAge = time.Second

// errDeleted is no [storage.ErrNotRepository], as it is the failure of a call
// that had found its repository.
var errDeleted = errors.New("the repository has been deleted")

// ID names a repository for good.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Repo is one repository. It is a hosted.Host, and shows at least what had been
// committed when [Store.Find] last returned it, or a second ago.
type Repo struct {
	ID ID

	// These are set for the caller to clear.
	Wrote       atomic.Bool // This Repo has published a file.
	Retired     atomic.Bool // A file that it listed is gone.
	WantsReopen atomic.Bool // Opened afresh, it would be faster: a pack could be mapped by now, for one.

	store *Store
	turn  chan struct{} // Keeps this node's writers from each waiting on a connection.

	mu      sync.Mutex
	state   *snapshot
	checked time.Time
}

func (s *Store) newRepo(state *snapshot) *Repo {
	return &Repo{ID: state.id, store: s, turn: make(chan struct{}, 1), state: state, checked: time.Now()}
}

// Find returns the repository that has a name now, in one round trip. If that is
// guess, which may be nil, it brings guess up to date.
func (s *Store) Find(ctx context.Context, name string, guess *Repo) (*Repo, error) {
	base, asked := new(snapshot), time.Now()
	if guess != nil {
		base = guess.latest()
	}
	var next *snapshot
	switch err := s.db.Do(ctx, base.scanNext(&next), snapshotByName, []byte(name), base.stamp, base.version, s.maxRefs); {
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

func (r *Repo) refresh(ctx context.Context) (*snapshot, error) {
	base, asked := r.latest(), time.Now()
	var next *snapshot
	if err := r.store.db.Do(ctx, base.scanNext(&next), snapshotByID, r.ID, base.stamp, base.version, r.store.maxRefs); err != nil {
		return nil, err
	} else if next == nil {
		return nil, errDeleted
	}
	return r.advance(base, next, asked), nil
}

// advance takes the answer to a question that was asked when base was the
// latest, unless a newer one has come first. If it is older than base, the
// database has been restored from a backup.
func (r *Repo) advance(base, next *snapshot, asked time.Time) *snapshot {
	r.mu.Lock()
	defer r.mu.Unlock()
	if next != r.state && (r.state == base || next.version > r.state.version) {
		if r.state.retires(next) {
			r.Retired.Store(true)
		}
		r.state = next
	}
	if asked.After(r.checked) {
		r.checked = asked
	}
	return r.state
}

// FS returns fsys with the files that make dir look like this repository, given
// the directories "objects" and "refs".
func (r *Repo) FS(fsys vfs.FS, dir string) vfs.FS {
	return overlay{fsys, r, map[string]string{
		filepath.Join(dir, "config"):  "config",
		filepath.Join(dir, "shallow"): "shallow",
		filepath.Join(dir, "HEAD"):    "shallow", // Any file will do.
	}}
}

type overlay struct {
	vfs.FS
	repo  *Repo
	texts map[string]string
}

func (o overlay) pick(name string) (vfs.FS, string) {
	if text, ok := o.texts[name]; ok {
		return o.repo.latest().texts, text
	}
	return o.FS, name
}

func (o overlay) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	fsys, name := o.pick(name)
	return fsys.OpenFile(name, flag, perm)
}

func (o overlay) Stat(name string) (fs.FileInfo, error) {
	fsys, name := o.pick(name)
	return fsys.Stat(name)
}

func (o overlay) Lstat(name string) (fs.FileInfo, error) {
	fsys, name := o.pick(name)
	return fsys.Lstat(name)
}
