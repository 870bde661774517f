// Package rootstores looks after the ODB stores of a served directory. It gives
// each repository a namespace in them, and keeps the server from working without
// a store that it has used.
//
// The root remembers each store's id in ROOT/.gitkeel. A store is created only
// when nothing suggests that it has existed before.
package rootstores

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/ondemand"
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

// Options say whose stores these are.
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
	stores []*store
}

type store struct {
	ODB

	mu      sync.Mutex
	settled bool                 // The fields below are set, and stay the same.
	records external.RecordStore // Nil if there is no id to check.
	id      string
}

// Open checks each store, and creates one that has never been used. A store that
// cannot be reached is checked when it is first needed instead.
func Open(ctx context.Context, opts Options) (*Stores, error) {
	s := &Stores{Options: opts}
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

func (s *Stores) check(ctx context.Context, st *store) error {
	if !st.isLocal() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, checkTimeout)
		defer cancel()
	}
	err := s.settle(ctx, st)
	if err == nil && st.records != nil {
		err = storeid.Require(ctx, st.records, st.URL, st.id)
	}
	if _, wrong := errors.AsType[*storeid.WrongStoreError](err); wrong {
		err = fmt.Errorf("%w: %w", ErrRefused, err)
	}
	if err != nil {
		return fmt.Errorf("odb %s: %w", st.Name, err)
	}
	return nil
}

func (o ODB) isLocal() bool {
	return strings.HasPrefix(o.URL, "dir:") || strings.HasPrefix(o.URL, "pebble:")
}

// open returns the records of the store at a URL, or nil if it keeps none.
func (s *Stores) open(ctx context.Context, url string) (external.RecordStore, error) {
	scheme, path, _ := strings.Cut(url, ":")
	if (ODB{URL: url}).isLocal() && !filepath.IsAbs(path) {
		return nil, nil // The path starts at each repository, so there is no one store.
	}
	var backend external.Backend
	var err error
	switch {
	case s.OpenODB != nil:
		backend, err = s.OpenODB(ctx, url, "")
	case scheme == "dir":
		backend, err = ondemand.OpenDir(s.FS, path, "")
	}
	records, _ := backend.(external.RecordStore)
	return records, err
}

// Prepare readies a repository for a request. For a push it checks the stores, and
// gives the repository a namespace in each that it lacks. For any other request it
// only gives back a namespace that the repository's config has lost.
func (s *Stores) Prepare(ctx context.Context, repo *storage.Repository, push bool) error {
	for _, st := range s.stores {
		c, err := repo.Config(ctx)
		if err != nil {
			return err
		}
		_, attached := c.Get("odb." + st.Name + ".url")
		if !push {
			if !attached && s.hasUsed(repo, st) {
				s.warn(ctx, repo, s.attach(ctx, repo, st))
			}
			continue
		}
		if attached && !st.isLocal() {
			continue // Checking costs a request, so it is left to a push that puts a blob.
		}
		err = s.check(ctx, st)
		if errors.Is(err, ErrRefused) {
			return err
		}
		s.warn(ctx, repo, err) // A put will fail too, and odb.NAME.required says what follows.
		err = s.attach(ctx, repo, st)
		if _, lacking := errors.AsType[*storage.MissingError](err); lacking {
			s.warn(ctx, repo, err) // The push's blobs stay in the repository.
		} else if err != nil {
			return err
		}
	}
	return nil
}

// hasUsed reports whether a repository remembers an ODB of the store's name.
func (s *Stores) hasUsed(repo *storage.Repository, st *store) bool {
	known, _ := storeid.ReadBinding(s.FS, storeid.BindingPath(filepath.Join(repo.Dir(), "gitkeel"), st.Name))
	return known != nil
}

func (s *Stores) attach(ctx context.Context, repo *storage.Repository, st *store) error {
	return repo.AttachODB(ctx, st.Name, st.URL, &storage.AttachODBOptions{CacheSize: st.CacheSize})
}

func (s *Stores) warn(ctx context.Context, repo *storage.Repository, err error) {
	if err != nil {
		s.Logger.WarnContext(ctx, "going on without an ODB", "repo", repo.Dir(), "error", err)
	}
}
