// Package rootstores looks after the ODB stores of a served directory, the root. It
// gives each repository a namespace in them.
//
// It also guards against a disk that is not mounted and a URL that is mistyped. A
// server that created an empty store in such a case would seem to work, while the
// blobs that it has stored before are gone. So each store has a random id, which the
// root remembers in ROOT/.gitkeel. A store with another id, or with none, is refused.
// A store is created only when nothing suggests that it has existed before.
package rootstores

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/ondemand"
	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
)

// checkTimeout bounds the wait for a remote store that may be down.
const checkTimeout = 10 * time.Second

// ErrRefused marks a store or a root that is not the one that was used before.
var ErrRefused = errors.New("refusing to go on")

// ODB is a store that every repository gets a part of.
type ODB struct {
	Name, URL string
	CacheSize int64 // As in storage.AttachODBOptions.
}

// Options describe a root and its ODBs.
type Options struct {
	FS      vfs.FS
	Root    string
	ODBs    []ODB
	OpenODB func(ctx context.Context, url, namespace string) (external.Backend, error) // Nil opens only "dir:".
	Logger  *slog.Logger
}

// Stores are the stores of one root.
type Stores struct {
	Options
	stores   []*store
	rootInfo atomic.Pointer[fs.FileInfo] // Of the directory that is being served.
}

type store struct {
	ODB

	mu       sync.Mutex
	identity *identity // Nil until it is known.
}

// Open checks each store, and creates one that has never been used. A store that
// cannot be reached is checked when it is first needed instead.
func Open(ctx context.Context, opts Options) (*Stores, error) {
	s := &Stores{Options: opts}
	rootInfo, err := s.FS.Stat(s.Root)
	if err != nil {
		return nil, err
	}
	s.rootInfo.Store(&rootInfo)
	for _, odb := range opts.ODBs {
		st := &store{ODB: odb}
		s.stores = append(s.stores, st)
		err := s.check(ctx, st)
		if errors.Is(err, ErrRefused) {
			return nil, err
		}
		if err != nil {
			s.Logger.WarnContext(ctx, "cannot check a store", "error", err)
		}
	}
	s.keepReserve()
	return s, nil
}

// Check fails if a store is not the one that it should be, or cannot be asked.
func (s *Stores) Check(ctx context.Context) error {
	var errs []error
	for _, st := range s.stores {
		errs = append(errs, s.check(ctx, st))
	}
	return errors.Join(errs...)
}

// check checks one store. If it is the wrong one, the error matches [ErrRefused].
func (s *Stores) check(ctx context.Context, st *store) error {
	if !isLocal(st.URL) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, checkTimeout)
		defer cancel()
	}
	err := s.requireID(ctx, st)
	if err == nil {
		return nil
	}
	if _, wrong := errors.AsType[*storeid.WrongStoreError](err); wrong {
		return fmt.Errorf("odb %s: %w: %w", st.Name, ErrRefused, err)
	}
	return fmt.Errorf("odb %s: %w", st.Name, err)
}

// requireID fails unless the store has the id that it should have.
func (s *Stores) requireID(ctx context.Context, st *store) error {
	want, err := s.identify(ctx, st)
	if err != nil || want.records == nil {
		return err
	}
	err = storeid.Require(ctx, want.records, st.URL, want.id)
	if err != nil && s.forgetIfRootDiffers(st) {
		return s.requireID(ctx, st)
	}
	return err
}

// isLocal reports whether a store is on this machine's disks.
func isLocal(url string) bool {
	return strings.HasPrefix(url, "dir:") || strings.HasPrefix(url, "pebble:")
}

// openRecords opens the place where the store at a URL keeps its id. It returns nil
// if the store has no such place.
func (s *Stores) openRecords(ctx context.Context, url string) (external.RecordStore, error) {
	_, path, _ := strings.Cut(url, ":")
	if isLocal(url) && !filepath.IsAbs(path) {
		return nil, nil // The path is relative to each repository, so there is no common store.
	}
	backend, err := s.openBackend(ctx, url, "")
	records, _ := backend.(external.RecordStore)
	return records, err
}

// openBackend opens a namespace. It returns nil if nothing here can open the URL.
func (s *Stores) openBackend(ctx context.Context, url, namespace string) (external.Backend, error) {
	if s.OpenODB != nil {
		return s.OpenODB(ctx, url, namespace)
	}
	if path, isDir := strings.CutPrefix(url, "dir:"); isDir {
		return ondemand.OpenDir(ctx, s.FS, path, namespace)
	}
	return nil, nil
}

// PrepareFetch readies a repository for a request that only reads. If the repository
// has used one of the stores, and its config has lost that ODB, it gets it back.
func (s *Stores) PrepareFetch(ctx context.Context, repo *storage.Repository) error {
	for _, st := range s.stores {
		attached, err := isAttached(ctx, repo, st)
		if err != nil {
			return err
		}
		if attached || !s.hasUsed(repo, st) {
			continue
		}
		err = s.attach(ctx, repo, st)
		s.warnIfFailed(ctx, repo, err)
	}
	return nil
}

// PreparePush readies a repository for a push. It checks the stores, and gives the
// repository a namespace in each that it lacks.
func (s *Stores) PreparePush(ctx context.Context, repo *storage.Repository) error {
	s.keepReserve()
	for _, st := range s.stores {
		if err := s.preparePushTo(ctx, repo, st); err != nil {
			return err
		}
	}
	return nil
}

func (s *Stores) preparePushTo(ctx context.Context, repo *storage.Repository, st *store) error {
	attached, err := isAttached(ctx, repo, st)
	if err != nil {
		return err
	}
	if attached && !isLocal(st.URL) {
		// Checking a remote store costs a request. That is left to the put of a
		// blob, which many pushes never do.
		return nil
	}

	err = s.check(ctx, st)
	if errors.Is(err, ErrRefused) {
		return err
	}
	if err == nil {
		if err := s.checkNotOnOriginal(ctx, repo, st); err != nil {
			return err
		}
	}
	// A store that cannot be asked does not stop the push here. A put will fail too,
	// and then odb.NAME.required says what follows.
	s.warnIfFailed(ctx, repo, err)

	err = s.attach(ctx, repo, st)
	if _, lacksObjects := errors.AsType[*storage.MissingError](err); lacksObjects {
		s.warnIfFailed(ctx, repo, err) // The push's blobs will stay in the repository.
		return nil
	}
	return err
}

// checkNotOnOriginal fails if the server's store is a copy of the one that a
// repository's config names, as after a copy of the whole data folder. The push's blobs
// would go to the original, which the operator may be about to delete.
func (s *Stores) checkNotOnOriginal(ctx context.Context, repo *storage.Repository, st *store) error {
	config, err := repo.Config(ctx)
	if err != nil {
		return err
	}
	key := "odb." + st.Name + ".url"
	url, _ := config.Get(key)
	_, theirPath, _ := strings.Cut(url, ":")
	_, ourPath, _ := strings.Cut(st.URL, ":")
	if url == st.URL || !isLocal(url) || !isLocal(st.URL) || !filepath.IsAbs(theirPath) {
		return nil
	}
	ours, ourErr := s.FS.Stat(ourPath)
	theirs, theirErr := s.FS.Stat(theirPath)
	if ourErr == nil && theirErr == nil && vfs.SameFile(ours, theirs) {
		return nil
	}
	want, err := s.identify(ctx, st)
	if err != nil || want.records == nil {
		return err
	}
	isCopy, _ := storeid.Has(ctx, recorddir.Dir{FS: s.FS, Store: theirPath}, want.id) // A put reports a store that fails.
	if !isCopy {
		return nil
	}
	return fmt.Errorf("%w: %s is %s, and the server's store at %s is a copy of that. Set the key to the one in use, in %s",
		ErrRefused, key, url, st.URL, filepath.Join(repo.Dir(), "config"))
}

// isAttached reports whether a repository's config has an ODB of the store's name.
func isAttached(ctx context.Context, repo *storage.Repository, st *store) (bool, error) {
	config, err := repo.Config(ctx)
	if err != nil {
		return false, err
	}
	_, attached := config.Get("odb." + st.Name + ".url")
	return attached, nil
}

// hasUsed reports whether a repository remembers an ODB of the store's name. That
// record is a file of its own, so it outlasts the loss of the config.
func (s *Stores) hasUsed(repo *storage.Repository, st *store) bool {
	known, _ := storeid.ReadBinding(s.FS, storeid.BindingPath(filepath.Join(repo.Dir(), "gitkeel"), st.Name))
	return known != nil
}

func (s *Stores) attach(ctx context.Context, repo *storage.Repository, st *store) error {
	return repo.AttachODB(ctx, st.Name, st.URL, &storage.AttachODBOptions{CacheSize: st.CacheSize})
}

func (s *Stores) warnIfFailed(ctx context.Context, repo *storage.Repository, err error) {
	if err != nil {
		s.Logger.WarnContext(ctx, "going on without an ODB", "repo", repo.Dir(), "error", err)
	}
}
