package wire

import (
	"cmp"
	"context"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/hosting"
	"github.com/gitkeel/gitkeel/wire/internal/hosting/rootstores"
)

// DirOptions configure a [Dir]. The zero value works.
type DirOptions struct {
	// Storage is what each repository is opened with. If it has no Cache, the
	// repositories share one of 64 MiB. Leave Refs, Packs and ODBs unset, because
	// each of those belongs to one repository.
	Storage storage.Options

	// CacheSize bounds the cached blobs of all the repositories together, in bytes.
	// The default is 10 GiB, and a negative value sets no total. It is ignored if
	// Storage has BlobCaches.
	CacheSize int64

	// MaxIdle is how many repositories stay open while no request uses them. The
	// default is 256. Fewer stay open if they would take half of the descriptors
	// that the process may have.
	MaxIdle int

	// NoGC stops the Dir from running gc in the background when a push has left a
	// repository in need of one. Setting receive.autogc to false does the same for
	// a single repository.
	NoGC bool

	// ODBs are added to a repository's config before its first push. The repository
	// gets a random namespace of its own in each. Storage.OpenODB must be able to
	// open them.
	ODBs []DirODB
}

// DirODB is an ODB that every repository of a [Dir] gets a part of. A repository
// that already has an ODB of this name keeps its own.
type DirODB struct {
	Name string
	URL  string

	// CacheSize bounds each repository's cache of this ODB's blobs. The default is
	// 1 GiB, and a negative value means no cache.
	CacheSize int64
}

// Dir is the [Repositories] below one directory: "a/b.git" and "a/b" both name
// ROOT/a/b.git. No name or symbolic link leads out of the directory, or to a
// repository that is inside another's git directory. Repositories may be added,
// renamed, replaced and deleted on disk at any time.
type Dir struct {
	root *hosting.Root
}

// OpenDir returns the Dir for an existing directory. It creates the store of an ODB
// that the directory uses for the first time. It fails if a store that the directory
// has used before is not there.
func OpenDir(ctx context.Context, root string, opts *DirOptions) (*Dir, error) {
	opts = cmp.Or(opts, &DirOptions{})
	odbs := make([]rootstores.ODB, len(opts.ODBs))
	for i, odb := range opts.ODBs {
		odbs[i] = rootstores.ODB(odb)
	}
	opened, err := hosting.OpenRoot(ctx, root, hosting.Options{
		Storage:   opts.Storage,
		CacheSize: opts.CacheSize,
		MaxIdle:   opts.MaxIdle,
		NoGC:      opts.NoGC,
		ODBs:      odbs,
	})
	if err != nil {
		return nil, err
	}
	return &Dir{root: opened}, nil
}

// Open implements [Repositories].
func (d *Dir) Open(ctx context.Context, req *Request) (*storage.Repository, func(), error) {
	purpose := hosting.Fetch
	switch {
	case req.Push && req.AdvertiseOnly:
		purpose = hosting.AdvertisePush
	case req.Push:
		purpose = hosting.Push
	}
	return d.root.Open(ctx, req.Repo, purpose)
}

// Create makes the repository that req names, adding ".git" if the name lacks it.
// The repository appears whole or not at all, and never inside another. If the name
// is taken, the error matches [io/fs.ErrExist]. Create can be used as [Server.Create].
func (d *Dir) Create(ctx context.Context, req *Request, opts *storage.InitOptions) error {
	return d.root.Create(ctx, req.Repo, opts)
}

// Health returns nil if the Dir can serve. It fails if the root is gone, or if the
// store of one of the Dir's ODBs is missing or has been replaced by another.
func (d *Dir) Health(ctx context.Context) error { return d.root.Health(ctx) }

// Close stops any gc and closes the idle repositories. The others close as their
// requests end.
func (d *Dir) Close() error { return d.root.Close() }
