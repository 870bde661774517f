package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/hosted"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
)

// ErrNotRepository means that there is no repository at a path.
var ErrNotRepository = layout.ErrNotRepository

// ErrMoved means that the directory which a [Repository] opened has been renamed,
// deleted or replaced. The Repository then changes nothing: open the path again.
var ErrMoved = vfs.ErrMoved

const defaultCacheSize = 96 << 20

// Options say how to open a repository. What they supply stays the caller's to
// close, after the Repository.
type Options struct {
	// ODBs are searched in order, before those that only the config names.
	// The config's odb.NAME keys set their policy.
	ODBs []ODB

	// OpenODB opens the backend that odb.NAME.url names; package odburl has
	// one for all that are built in. Without it only "dir:" works.
	OpenODB func(ctx context.Context, url, namespace string) (external.Backend, error)

	// RunHelpers lets the config name commands to run as ODBs, provided the
	// current user owns the repository. Otherwise using such an ODB fails.
	RunHelpers bool

	// NoConfigODBs ignores every ODB that only the config names.
	NoConfigODBs bool

	// Promisor is the last resort of a read in a partial clone. It fetches
	// objects into r; package wire has one.
	Promisor func(ctx context.Context, r *Repository, ids []object.ID) error

	// UserConfig reads the system's and the user's git config too.
	UserConfig bool

	// Config overrides the config files, with "key=value" as for "git -c".
	Config []string

	// Refs keeps the refs outside the repository's directory. Init records
	// that, so that git, which would see no refs, refuses to touch it.
	Refs refs.Store

	// Packs keeps the packs outside the repository's directory, which Init
	// records likewise. Loose objects stay in the directory until gc. Either
	// store holds one repository only.
	Packs pack.Store

	// Cache holds delta bases, and may be shared by many repositories. The
	// default is 96 MiB for this one.
	Cache *pack.Cache

	// BlobCaches, if set, gives the caches of external blobs one total with those
	// of other repositories.
	BlobCaches *BlobCaches

	Limits Limits

	// Logger gets warnings. The default drops them.
	Logger *slog.Logger

	fsSlot
}

// fsSlot lets other packages of this module choose the file system.
type fsSlot = vfs.Slot

// ODB is an external object database and the name that attributes and the
// config know it by.
type ODB struct {
	Name    string
	Backend external.Backend
}

// Progress reports on long work. Total is 0 if it is not known.
type Progress struct {
	Stage       string
	Done, Total int64
}

// Repository is an open repository.
type Repository struct {
	*shared
	local       *local.Store
	quarantined bool   // This is a Quarantine's view, which cannot write.
	draft       *draft // Where this view of a hosted repository writes objects.
}

// shared is what a Repository has in common with its quarantines' views.
type shared struct {
	opts    Options
	fs      vfs.FS
	sharing vfs.Sharing // What core.sharedRepository asks for, and fs does.
	pinned  *vfs.Pinned // What fs is built on. Nil if the repository is hosted.
	layout  layout.Layout
	format  object.Format
	refs    refs.Store
	host    hosted.Host // Nil unless several machines share the repository.

	config atomic.Pointer[Config]
	odbs   odbSet
	swept  sync.Once // Of dead processes' quarantines.
	closed atomic.Bool
}

// Open opens the repository at path: a bare one, a work tree or its ".git".
func Open(ctx context.Context, path string, opts *Options) (*Repository, error) {
	opts = cmp.Or(opts, &Options{})
	l, err := layout.Find(vfs.In(opts), path)
	if err != nil {
		return nil, err
	}
	return open(ctx, l, opts)
}

// Discover opens the repository that dir is in, searching upwards as git does.
func Discover(ctx context.Context, dir string, opts *Options) (*Repository, error) {
	opts = cmp.Or(opts, &Options{})
	fsys := vfs.In(opts)
	at, err := fsys.RealPath(dir)
	for ; err == nil; at = filepath.Dir(at) {
		if l, err := layout.Find(fsys, at); err == nil {
			return open(ctx, l, opts)
		} else if !errors.Is(err, ErrNotRepository) {
			return nil, err
		} else if at == filepath.Dir(at) {
			return nil, fmt.Errorf("%s: %w, nor is any directory above it", dir, ErrNotRepository)
		}
	}
	return nil, err
}

func open(ctx context.Context, l layout.Layout, opts *Options) (*Repository, error) {
	r := &Repository{shared: &shared{opts: *opts, fs: vfs.In(opts), layout: l}}
	r.host, _ = r.opts.Packs.(hosted.Host)
	if r.opts.Logger == nil {
		r.opts.Logger = slog.New(slog.DiscardHandler)
	}
	if r.opts.Cache == nil {
		r.opts.Cache = pack.NewCache(defaultCacheSize)
	}
	if err := r.pin(); err != nil {
		return nil, fmt.Errorf("open %s: %w", l.GitDir, err)
	}
	r.joinBlobCaches()
	if err := r.openFormat(ctx); err != nil {
		r.unpin()
		return nil, fmt.Errorf("open %s: %w", l.GitDir, err)
	}
	r.local = local.Open(ctx, r.fs, r.path("objects"), local.Options{
		Format: r.format, Home: r.opts.Packs, Hosted: r.host != nil, Cache: r.opts.Cache, Logger: r.opts.Logger,
		Spare: func(ctx context.Context, id object.ID) (*object.Reader, error) { return r.unpromised().peek(ctx, id) },
	})
	r.odbs.init(r)
	return r, nil
}

// Close stops the repository's helpers and lets go of its files. Reads in
// progress may finish; later writes, and reads of objects, fail.
func (r *Repository) Close() error {
	if r.quarantined || r.closed.Swap(true) {
		return nil
	}
	err := r.odbs.close()
	r.local.Close()
	if c, ok := r.refs.(io.Closer); ok && r.opts.Refs == nil {
		err = errors.Join(err, c.Close())
	}
	r.unpin()
	return err
}

// Format returns the hash function of the repository's objects.
func (r *Repository) Format() object.Format { return r.format }

// Dir returns the absolute path of the git directory.
func (r *Repository) Dir() string { return r.layout.GitDir }

// WorkTree returns the absolute path of the work tree, or "" if the repository
// is bare.
func (r *Repository) WorkTree() string { return r.layout.WorkTree }

// Logger returns the logger that the repository's warnings go to.
func (r *Repository) Logger() *slog.Logger { return r.opts.Logger }

// path returns the name of a file that all work trees share.
func (s *shared) path(parts ...string) string {
	return filepath.Join(s.layout.CommonDir, filepath.Join(parts...))
}

// writable returns why r cannot be changed, or nil.
func (r *Repository) writable() error {
	if r.quarantined {
		return errors.New("a quarantine's view of the repository is read-only")
	}
	if r.closed.Load() {
		return local.ErrClosed
	}
	return r.checkInPlace()
}
