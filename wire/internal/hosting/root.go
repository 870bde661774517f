// Package hosting serves the repositories below one directory, the root. It is the
// body of wire.Dir, which documents the options.
//
// For each request, [Root.Open] turns a name into a real path, and refuses a path
// that leaves the root or is inside another repository (paths.go). It takes the open
// repository from a cache, and gives it the root's ODBs (odbs.go). After a push, it
// starts a gc in the background if the repository needs one.
//
// All the repositories share one budget each for decoded objects, for cached blobs
// and for file descriptors. The packages below this one keep the longer-lived state:
//
//	repocache   keeps repositories open, and notices when one is replaced on disk
//	rootstores  checks that each ODB's store is the one that the root has used before
package hosting

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/autogc"
	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/handles"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/hosting/repocache"
	"github.com/gitkeel/gitkeel/wire/internal/hosting/rootstores"
)

const (
	defaultObjectCacheSize = 64 << 20
	defaultBlobCachesSize  = 10 << 30 // For all repositories together.
	defaultODBCacheSize    = 1 << 30  // For one ODB of one repository.
	defaultMaxIdle         = 256
)

// Options configure a Root. wire.DirOptions documents the fields.
type Options struct {
	Storage   storage.Options
	CacheSize int64
	MaxIdle   int
	NoGC      bool
	ODBs      []rootstores.ODB
}

// Root is a directory of repositories. It is safe for concurrent use.
type Root struct {
	fsys   vfs.FS
	path   string // A real path, without symbolic links.
	opts   Options
	repos  *repocache.Cache
	stores *rootstores.Stores
	gc     *autogc.Collector
}

// OpenRoot returns the Root for an existing directory.
func OpenRoot(ctx context.Context, dir string, opts Options) (*Root, error) {
	if opts.Storage.Refs != nil || opts.Storage.Packs != nil || len(opts.Storage.ODBs) > 0 {
		return nil, errors.New("the repositories of a directory cannot share Refs, Packs or ODBs")
	}
	if opts.Storage.Cache == nil {
		opts.Storage.Cache = pack.NewCache(defaultObjectCacheSize)
	}
	fsys := vfs.In(&opts.Storage)
	path, err := realDirectory(fsys, dir)
	if err != nil {
		return nil, err
	}
	r := &Root{fsys: fsys, path: path, opts: opts}
	if err := r.openStores(ctx); err != nil {
		return nil, err
	}

	// Wrap the file system, and have every repository use the result.
	descriptors := handles.NewBudget(handles.SystemLimits())
	r.fsys = descriptors.FS(r.fsys)
	r.shareBlobCaches()
	vfs.On(r.fsys, &r.opts.Storage)

	r.repos = repocache.New(r.fsys, descriptors, cmp.Or(opts.MaxIdle, defaultMaxIdle), r.openAt)
	r.gc = autogc.NewCollector(ctx)
	return r, nil
}

// realDirectory returns the real path of dir, which must be a directory.
func realDirectory(fsys vfs.FS, dir string) (string, error) {
	path, err := fsys.RealPath(dir)
	if err != nil {
		return "", err
	}
	info, err := fsys.Stat(path)
	if err != nil {
		return "", err
	}
	if !info.IsDir() {
		return "", fmt.Errorf("%s is not a directory", dir)
	}
	return path, nil
}

// shareBlobCaches puts the repositories' blob caches under one total. When the disk
// is full, the Root's own writes may take space from those caches.
func (r *Root) shareBlobCaches() {
	if r.opts.Storage.BlobCaches == nil {
		caches := storage.NewBlobCaches(r.path, cmp.Or(r.opts.CacheSize, defaultBlobCachesSize))
		r.opts.Storage.BlobCaches = vfs.On(r.fsys, caches)
	}
	r.fsys = diskspace.Yielding(r.fsys, func(_ string, bytes int64) bool {
		return r.opts.Storage.BlobCaches.Free(bytes) > 0
	})
}

// Close stops any gc and closes the idle repositories. The others close as they
// are released.
func (r *Root) Close() error {
	r.gc.Close()
	return r.repos.Close()
}

// Purpose says what a repository is opened for.
type Purpose int

// The purposes.
const (
	Fetch         Purpose = iota // Any request that only reads.
	AdvertisePush                // The request that precedes a push over HTTP.
	Push                         // A request that may bring objects.
)

// Open returns the repository with a name, or else with that name plus ".git". It
// stays open until the returned function is called.
func (r *Root) Open(ctx context.Context, name string, purpose Purpose) (*storage.Repository, func(), error) {
	repo, release, err := r.find(ctx, name)
	if errors.Is(err, storage.ErrNotRepository) && !strings.HasSuffix(name, ".git") {
		repo, release, err = r.find(ctx, name+".git")
	}
	if err != nil {
		return nil, nil, err
	}
	if err := r.prepareODBs(ctx, repo, purpose); err != nil {
		release()
		return nil, nil, err
	}
	if purpose != Push || r.opts.NoGC {
		return repo, release, nil
	}
	// After a push, the collector takes the repository over. It calls release when it
	// has run a gc, or has found that none is needed.
	collectAndRelease := func() { r.gc.Pushed(repo, release) }
	return repo, collectAndRelease, nil
}

// find returns the repository with exactly this name.
func (r *Root) find(ctx context.Context, name string) (*storage.Repository, func(), error) {
	given := filepath.Join(r.path, filepath.FromSlash(name))
	path, err := r.resolve(given)
	if err != nil {
		// If a repository was deleted there, its open files would keep its disk space.
		r.repos.Drop(given)
		return nil, nil, err
	}
	return r.repos.Get(ctx, path)
}

// openAt opens the repository at a real path. The cache calls it.
func (r *Root) openAt(ctx context.Context, path string) (*storage.Repository, error) {
	repo, err := storage.Open(ctx, path, &r.opts.Storage)
	if err != nil {
		return nil, err
	}
	if err := r.checkPlace(ctx, repo, path); err != nil {
		repo.Close()
		return nil, err
	}
	if err := r.checkODBPaths(ctx, repo); err != nil {
		repo.Close()
		return nil, err
	}
	return repo, nil
}
