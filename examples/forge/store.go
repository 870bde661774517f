package main

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"regexp"
	"sync"

	"github.com/gitkeel/gitkeel/external/pebbleodb"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs/pebblerefs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

var validName = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,63}\.git$`)

// store keeps a repository's packs in DIR/NAME.git, its refs in DIR/refs.db and its
// large files in DIR/media.db. Names are never reused, so they serve as namespaces.
type store struct {
	dir   string
	refs  *pebblerefs.DB
	media *pebbleodb.DB
	cache *pack.Cache
	gc    sync.WaitGroup

	mu    sync.Mutex
	repos map[string]*storage.Repository // They stay open, and all requests share them.
}

func openStore(ctx context.Context, dir string) (s *store, err error) {
	s = &store{dir: dir, cache: pack.NewCache(128 << 20), repos: map[string]*storage.Repository{}}
	if s.refs, err = pebblerefs.Open(ctx, filepath.Join(dir, "refs.db"), nil); err != nil {
		return nil, err
	}
	if s.media, err = pebbleodb.Open(ctx, filepath.Join(dir, "media.db"), nil); err != nil {
		return nil, errors.Join(err, s.refs.Close())
	}
	return s, nil
}

func (s *store) options(name string) *storage.Options {
	return &storage.Options{
		Refs:   s.refs.Namespace(name),
		ODBs:   []storage.ODB{{Name: "media", Backend: s.media.Namespace(name)}},
		Config: []string{"odb.media.minSize=1m", "odb.media.cacheSize=0", "receive.fsckObjects=true"},
		Cache:  s.cache,
		Logger: slog.With("repo", name),
	}
}

// get returns a repository, and opens it at its first use.
func (s *store) get(ctx context.Context, name string) (*storage.Repository, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !validName.MatchString(name) {
		return nil, storage.ErrNotRepository
	}
	if repo := s.repos[name]; repo != nil {
		return repo, nil
	}
	repo, err := storage.Open(ctx, filepath.Join(s.dir, name), s.options(name))
	if err != nil {
		return nil, err
	}
	s.repos[name] = repo
	return repo, nil
}

// Open implements wire.Repositories.
func (s *store) Open(ctx context.Context, req *wire.Request) (*storage.Repository, func(), error) {
	repo, err := s.get(ctx, req.Repo)
	return repo, func() {}, err
}

// Create makes a repository for its first push.
func (s *store) Create(ctx context.Context, req *wire.Request, opts *storage.InitOptions) error {
	opts.Options = *s.options(req.Repo)
	repo, err := storage.Init(ctx, filepath.Join(s.dir, req.Repo), opts)
	if err != nil {
		return err
	}
	return repo.Close()
}

// AfterPush runs gc if packs have piled up. The pusher does not wait for it.
func (s *store) AfterPush(ctx context.Context, push *wire.IncomingPush) {
	repo := push.Repo
	s.gc.Go(func() {
		due, err := repo.NeedsGC(ctx)
		if due {
			_, err = repo.GC(ctx, nil)
		}
		if err != nil && !errors.Is(err, storage.ErrBusy) {
			repo.Logger().Error("gc failed", "error", err)
		}
	})
}

// Close waits for any gc. No request may be running.
func (s *store) Close() (err error) {
	s.gc.Wait()
	for _, repo := range s.repos {
		err = errors.Join(err, repo.Close())
	}
	return errors.Join(err, s.media.Close(), s.refs.Close())
}
