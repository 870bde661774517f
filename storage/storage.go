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
	// store serves one directory only, and a pack store refuses a second.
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
	hostSlot
}

// fsSlot lets other packages of this module choose the file system.
type fsSlot = vfs.Slot

// hostSlot lets package cluster open a repository that it hosts.
type hostSlot = hosted.Slot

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
	local *local.Store
	mode  mode
}

// mode says what a Repository value is. All but the first are views, which share
// the state of the repository that they were made from, and need no closing.
type mode uint8

const (
	// opened is the repository itself.
	opened mode = iota

	// draftView also shows the objects that a write has stored and not published.
	draftView

	// quarantineView also shows a Quarantine's packs. It cannot write, and asks no
	// promisor remote.
	quarantineView

	// offlineView cannot write, and asks no promisor remote.
	offlineView
)

// view returns a view of r that shows some objects.
func (r *Repository) view(m mode, objects *local.Store) *Repository {
	return &Repository{shared: r.shared, local: objects, mode: m}
}

// readOnly reports whether r may neither write nor fetch from a promisor remote.
func (r *Repository) readOnly() bool { return r.mode == quarantineView || r.mode == offlineView }

// shared is what a Repository has in common with its views.
type shared struct {
	opts    Options
	fs      vfs.FS
	sharing vfs.Sharing // What core.sharedRepository asks for, and fs does.
	layout  layout.Layout
	format  object.Format
	home    home
	refs    refs.Store

	config atomic.Pointer[Config]
	odbs   odbSet
	swept  sync.Once // Removes the quarantines of dead processes.
	closed atomic.Bool
}

// Open opens the repository at path: a bare one, a work tree or its ".git".
func Open(ctx context.Context, path string, opts *Options) (*Repository, error) {
	opts = cmp.Or(opts, &Options{})
	if host := hosted.In(opts); host != nil {
		return openHosted(ctx, host, path, opts)
	}
	l, err := layout.Find(vfs.In(opts), path)
	if err != nil {
		return nil, err
	}
	return open(ctx, l, opts, pinLocalHome)
}

// Discover opens the repository that dir is in, searching upwards as git does.
func Discover(ctx context.Context, dir string, opts *Options) (*Repository, error) {
	opts = cmp.Or(opts, &Options{})
	fsys := vfs.In(opts)
	at, err := fsys.RealPath(dir)
	if err != nil {
		return nil, err
	}
	for {
		l, err := layout.Find(fsys, at)
		if err == nil {
			return open(ctx, l, opts, pinLocalHome)
		}
		if !errors.Is(err, ErrNotRepository) {
			return nil, err
		}
		if at == filepath.Dir(at) {
			return nil, fmt.Errorf("%s: %w, nor is any directory above it", dir, ErrNotRepository)
		}
		at = filepath.Dir(at)
	}
}

func open(ctx context.Context, l layout.Layout, opts *Options, newHome func(*Repository) (home, error)) (_ *Repository, err error) {
	defer failed("open "+l.GitDir, &err)
	r := &Repository{shared: &shared{opts: *opts, fs: vfs.In(opts), layout: l}}
	if r.opts.Logger == nil {
		r.opts.Logger = slog.New(slog.DiscardHandler)
	}
	if r.opts.Cache == nil {
		r.opts.Cache = pack.NewCache(defaultCacheSize)
	}
	if r.home, err = newHome(r); err != nil {
		return nil, err
	}
	r.joinBlobCaches()
	if err := r.openFormat(ctx); err != nil {
		r.home.close()
		return nil, err
	}
	objects := local.Options{
		Format: r.format,
		Home:   r.opts.Packs,
		Cache:  r.opts.Cache,
		Logger: r.opts.Logger,
		Spare:  func(ctx context.Context, id object.ID) (*object.Reader, error) { return r.offline().peek(ctx, id) },
	}
	r.home.configureObjects(&objects)
	r.local = local.Open(ctx, r.fs, r.path("objects"), objects)
	r.odbs.init(r, r.home)
	return r, nil
}

// lookAt returns another repository, or another work tree of this one, with only
// its layout and config. The caller opens what else it needs, and never writes.
func (r *Repository) lookAt(l layout.Layout, opts Options) *Repository {
	other := &Repository{shared: &shared{opts: opts, fs: r.fs, layout: l, format: r.format}, local: r.local}
	other.home = &localHome{repo: other}
	return other
}

// Close stops the repository's helpers and lets go of its files. Reads in
// progress may finish; later writes, and reads of objects, fail.
func (r *Repository) Close() error {
	if r.mode != opened || r.closed.Swap(true) {
		return nil
	}
	err := r.odbs.close()
	r.local.Close()
	err = errors.Join(err, r.closeRefs())
	r.home.close()
	return err
}

// closeRefs closes the ref store, unless the program supplied it.
func (s *shared) closeRefs() error {
	if c, ok := s.refs.(io.Closer); ok && s.opts.Refs == nil {
		return c.Close()
	}
	return nil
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
	if r.readOnly() {
		return errors.New("a quarantine's view of the repository is read-only")
	}
	if r.closed.Load() {
		return local.ErrClosed
	}
	return r.home.checkInPlace()
}
