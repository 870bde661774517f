package wire

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/gitkeel/gitkeel/internal/autogc"
	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/handles"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/repocache"
	"github.com/gitkeel/gitkeel/wire/internal/rootstores"
)

// DirOptions configure a [Dir]. The zero value works.
type DirOptions struct {
	// Storage is what each repository is opened with. Without a Cache, all
	// share one of 64 MiB. Leave Refs, Packs and ODBs unset: they belong to one
	// repository.
	Storage storage.Options

	// CacheSize bounds the cached blobs of all the repositories together, in
	// bytes. 10 GiB. Negative is no total. It is ignored if Storage has BlobCaches.
	CacheSize int64

	// MaxIdle is how many repositories stay open while no request uses them. 256.
	// Fewer do if they would take half of the descriptors that the process may have.
	MaxIdle int

	// NoGC stops the Dir from running gc in the background when a push has
	// left a repository in need of one, as receive.autogc=false does for one.
	NoGC bool

	// ODBs are added to a repository's config before its first push, each with
	// a random namespace of its own. Storage.OpenODB must be able to open them.
	ODBs []DirODB
}

// DirODB is an ODB that every repository of a [Dir] gets a part of. A repository
// that has an ODB of this name keeps its own.
type DirODB struct {
	Name      string
	URL       string
	CacheSize int64 // For each repository. 1 GiB. Negative is no cache.
}

// Dir is the [Repositories] below one directory: "a/b.git" and "a/b" both name
// ROOT/a/b.git. No name or symbolic link leads out of it, or to a repository
// that is inside another's git directory. Repositories may be added, renamed,
// replaced and deleted on disk at any time.
type Dir struct {
	fsys   vfs.FS
	root   string
	opts   DirOptions
	open   *repocache.Cache
	stores *rootstores.Stores
	gc     *autogc.Collector
}

// OpenDir returns the Dir for an existing directory. It creates the store of an ODB
// on its first use, and fails if one that the directory has used is not there.
func OpenDir(ctx context.Context, root string, opts *DirOptions) (*Dir, error) {
	d := new(Dir)
	if opts != nil {
		d.opts = *opts
	}
	d.fsys = vfs.In(&d.opts.Storage)
	if s := d.opts.Storage; s.Refs != nil || s.Packs != nil || len(s.ODBs) > 0 {
		return nil, errors.New("the repositories of a directory cannot share Refs, Packs or ODBs")
	}
	if d.opts.Storage.Cache == nil {
		d.opts.Storage.Cache = pack.NewCache(64 << 20)
	}
	var err error
	if d.root, err = d.fsys.RealPath(root); err != nil {
		return nil, err
	}
	if info, err := d.fsys.Stat(d.root); err != nil || !info.IsDir() {
		return nil, cmp.Or(err, fmt.Errorf("%s is not a directory", root))
	}
	if err := d.openStores(ctx); err != nil {
		return nil, err
	}
	descriptors := handles.NewBudget(handles.SystemLimits())
	d.fsys = descriptors.FS(d.fsys)
	d.shareBlobCaches()
	vfs.On(d.fsys, &d.opts.Storage)
	d.open = repocache.New(d.fsys, descriptors, cmp.Or(d.opts.MaxIdle, 256), d.openAt)
	d.gc = autogc.NewCollector(ctx)
	return d, nil
}

// shareBlobCaches puts the repositories' blob caches under one total, and lets the
// Dir's own writes take their space when the disk is full.
func (d *Dir) shareBlobCaches() {
	if d.opts.Storage.BlobCaches == nil {
		d.opts.Storage.BlobCaches = vfs.On(d.fsys, storage.NewBlobCaches(d.root, cmp.Or(d.opts.CacheSize, 10<<30)))
	}
	d.fsys = diskspace.Yielding(d.fsys, func(_ string, bytes int64) bool {
		return d.opts.Storage.BlobCaches.Free(bytes) > 0
	})
}

// Close stops any gc and closes the idle repositories. The others close as their
// requests end.
func (d *Dir) Close() error {
	d.gc.Close()
	return d.open.Close()
}

// Open implements [Repositories].
func (d *Dir) Open(ctx context.Context, req *Request) (*storage.Repository, func(), error) {
	repo, release, err := d.find(ctx, req.Repo)
	if errors.Is(err, storage.ErrNotRepository) && !strings.HasSuffix(req.Repo, ".git") {
		repo, release, err = d.find(ctx, req.Repo+".git")
	}
	if err != nil {
		return nil, nil, err
	}
	if err := d.prepareODBs(ctx, repo, req); err != nil {
		release()
		return nil, nil, err
	}
	if !req.Push || d.opts.NoGC || req.AdvertiseOnly {
		return repo, release, nil
	}
	return repo, func() { d.gc.Pushed(repo, release) }, nil
}

func (d *Dir) find(ctx context.Context, name string) (*storage.Repository, func(), error) {
	given := filepath.Join(d.root, filepath.FromSlash(name))
	path, err := d.resolve(given)
	if err != nil {
		d.open.Drop(given) // Its open files would keep a deleted repository's space.
		return nil, nil, err
	}
	return d.open.Get(ctx, path)
}

// resolve returns the real path of a file, which must be within the root.
func (d *Dir) resolve(path string) (string, error) {
	real, err := d.fsys.RealPath(path)
	switch {
	case vfs.Absent(err) || errors.Is(err, syscall.ENAMETOOLONG):
		return "", fmt.Errorf("%s: %w", path, storage.ErrNotRepository)
	case err != nil:
		return "", err
	case !dirContains(d.root, real):
		return "", fmt.Errorf("%s leads out of %s: %w", path, d.root, storage.ErrNotRepository)
	}
	return real, nil
}

func dirContains(dir, path string) bool {
	rel, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(rel)
}

// openAt opens the repository at a real path.
func (d *Dir) openAt(ctx context.Context, path string) (*storage.Repository, error) {
	repo, err := storage.Open(ctx, path, &d.opts.Storage)
	if err != nil {
		return nil, err
	}
	err = d.checkPlace(ctx, repo, path)
	if err == nil {
		err = d.checkODBs(ctx, repo)
	}
	if err != nil {
		repo.Close()
		return nil, err
	}
	return repo, nil
}

// checkPlace refuses a repository that is outside the root, or inside another.
func (d *Dir) checkPlace(ctx context.Context, repo *storage.Repository, path string) error {
	// A .git file can point anywhere.
	if _, err := d.resolve(repo.Dir()); err != nil {
		return err
	}
	// The refs that a pusher makes are files, which could be laid out as a repository.
	outer, err := d.enclosing(ctx, path)
	if err != nil {
		return err
	}
	if outer != "" && outer != path && dirContains(outer, path) {
		return fmt.Errorf("%s is inside %s: %w", path, outer, storage.ErrNotRepository)
	}
	return nil
}

// enclosing returns the git directory of the nearest repository above a real
// path and within the root, or "".
func (d *Dir) enclosing(ctx context.Context, path string) (string, error) {
	for path != d.root {
		path = filepath.Dir(path)
		repo, err := storage.Open(ctx, path, vfs.On(d.fsys, &storage.Options{NoConfigODBs: true, Cache: d.opts.Storage.Cache}))
		if err == nil {
			return repo.Dir(), repo.Close()
		}
		if !errors.Is(err, storage.ErrNotRepository) {
			return "", err
		}
	}
	return "", nil
}

// Create makes the repository that req names, adding ".git" if the name lacks
// it. It appears whole or not at all, and never inside another repository. If
// the name is taken, the error matches [fs.ErrExist]. Create fits [Server.Create].
func (d *Dir) Create(ctx context.Context, req *Request, opts *storage.InitOptions) error {
	elements := strings.Split(strings.TrimSuffix(req.Repo, ".git"), "/")
	folders, name := elements[:len(elements)-1], elements[len(elements)-1]+".git"
	// With ".git" on every repository and on no folder, pushes that race cannot nest either.
	unfit := func(e string) bool {
		return e == "" || e[0] == '.' || strings.HasSuffix(strings.ToLower(e), ".git") || !filepath.IsLocal(e)
	}
	if !protocol.ValidRepoName(req.Repo) || slices.ContainsFunc(elements, unfit) {
		return fmt.Errorf("%w: %q is hidden, or would be inside another repository", ErrForbidden, req.Repo)
	}
	parent, err := d.makeFolders(ctx, folders)
	if err != nil {
		return err
	}
	path, temp := filepath.Join(parent, name), filepath.Join(parent, "tmp_"+rand.Text())
	if _, err := d.fsys.Lstat(path); err == nil {
		return fmt.Errorf("%w: %q: %w", ErrForbidden, req.Repo, fs.ErrExist)
	}
	init := storage.InitOptions{Bare: true}
	if opts != nil {
		init = *opts
	}
	repo, err := storage.Init(ctx, temp, vfs.On(d.fsys, &init))
	if err == nil {
		err = repo.Close()
	}
	if err == nil {
		err = d.fsys.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, vfs.RemoveAll(d.fsys, temp))
	}
	return d.fsys.SyncDir(parent)
}

// makeFolders makes nested folders in the root, and returns the real path of the last.
func (d *Dir) makeFolders(ctx context.Context, folders []string) (path string, err error) {
	path = d.root
	for {
		if outer, err := d.enclosing(ctx, filepath.Join(path, "new")); err != nil || outer != "" {
			return "", cmp.Or(err, fmt.Errorf("%w: that would be inside another repository", ErrForbidden))
		}
		if len(folders) == 0 {
			return path, nil
		}
		path, folders = filepath.Join(path, folders[0]), folders[1:]
		if err := vfs.MkdirAll(d.fsys, path); err != nil {
			return "", err
		}
		path, err = d.resolve(path)
		if errors.Is(err, storage.ErrNotRepository) {
			return "", fmt.Errorf("%w: that would be outside the server's directory", ErrForbidden)
		}
		if err != nil {
			return "", err
		}
	}
}
