// Package local joins a repository's packs, loose objects and alternates into
// one store that keeps working while git, or we, repack it.
//
// Readers work in a [View]: a set of packs that stay open until the last View
// that has them is released. A miss rescans once, which finds an object that
// moved from a loose file into a new pack meanwhile.
package local

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/internal/handles"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
)

// ErrClosed is the error of a Store that has been closed.
var ErrClosed = fmt.Errorf("repository is closed: %w", fs.ErrClosed)

// Options configure a Store.
type Options struct {
	Format object.Format
	Home   pack.Store // Where the repository's own packs live; nil for DIR/pack.
	Cache  *pack.Cache
	Spare  pack.Source // Finds another copy of a damaged base.
	Logger *slog.Logger

	// GraphWithPacks keeps the commit-graph in Home, and not in DIR/info.
	GraphWithPacks bool
}

// Store is the objects that a repository has at hand.
type Store struct {
	Options
	Dir   string       // The objects directory.
	Loose *loose.Store // The repository's own loose objects.

	fs        vfs.FS
	packFS    vfs.FS // Wraps fs, and bounds the descriptors and mappings of packs.
	emptyTree object.ID
	view      atomic.Pointer[View] // Holds one reference. Nil before the first scan and after Close.

	scans  atomic.Uint64 // How many scans have begun.
	mu     sync.Mutex    // Held for a scan, and guards the rest.
	done   uint64        // The number of the last scan that succeeded.
	own    *source
	others []*source // Alternates, in git's order.
	closed bool

	opened  atomic.Uint64 // How many packs have been opened.
	settled atomic.Uint64 // The value of opened at the last Settle.
	graph   derived[*commitgraph.Graph]
	bitmaps derived[*Bitmaps]
	turns   chan struct{} // Holds a token for each running walk of a whole history.

	parent *Store  // Set in an overlay.
	added  []*Pack // An overlay's own packs.
}

// Open returns the store in an objects directory. It reads nothing yet.
func Open(ctx context.Context, fsys vfs.FS, dir string, opts Options) *Store {
	s := &Store{Options: opts, Dir: dir, fs: fsys, turns: make(chan struct{}, runtime.GOMAXPROCS(0))}
	s.emptyTree, _ = opts.Format.Hash(object.TypeTree, nil)
	s.packFS = handles.NewBudget(packLimits()).FS(s.fs)
	s.own = s.newSource(ctx, dir, opts.Home)
	s.Home, s.Loose = s.own.home, s.own.loose
	return s
}

// packLimits returns the limits that one Store's packs are budgeted from. They are
// part of the process's, because a program may open many repositories.
func packLimits() handles.Limits {
	process := handles.SystemLimits()
	return handles.Limits{Descriptors: process.Descriptors / 4, Mappings: process.Mappings / 2}
}

// Overlay returns a store that has the objects of s and those of the packs
// given to [Store.Add], which s never sees. Before its first use, it may be
// given a Loose of its own as well.
func (s *Store) Overlay() *Store {
	return &Store{Options: s.Options, Dir: s.Dir, Loose: s.Loose, fs: s.fs, emptyTree: s.emptyTree, turns: s.turns, parent: s}
}

// Add opens a pack as part of an overlay. It is valid until Close.
func (s *Store) Add(ctx context.Context, home pack.Store, name string, promisor bool) (*Pack, error) {
	p, err := s.openPack(ctx, home, name)
	if err != nil {
		return nil, err
	}
	if promisor {
		p.Files = map[string]pack.FileInfo{".promisor": {Name: name + ".promisor"}}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		p.release()
		return nil, ErrClosed
	}
	s.added = append(s.added, p)
	s.install(nil)
	return p, nil
}

// View returns the packs as of the last scan. The caller releases it.
func (s *Store) View(ctx context.Context) (*View, error) {
	for v := s.view.Load(); v != nil; v = s.view.Load() {
		if v.acquire() {
			return v, nil
		}
	}
	return s.Rescan(ctx)
}

// Rescan returns a View with every pack that was published before the call.
// It costs a few stat calls if nothing has changed. The caller releases it.
func (s *Store) Rescan(ctx context.Context) (*View, error) {
	before := s.scans.Load()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	// A scan that began while we waited serves as ours.
	if s.done <= before || s.view.Load() == nil {
		number, scan := s.scans.Add(1), s.scan
		if s.parent != nil {
			scan = s.scanOverlay
		}
		if err := scan(ctx); err != nil {
			return nil, err
		}
		s.done = number
	}
	v := s.view.Load()
	v.acquire()
	return v, nil
}

// Settle makes the packs that have been seen durable, before something is built
// on them: whoever published one may have died before its last sync.
func (s *Store) Settle() error {
	if s.parent != nil {
		return s.parent.Settle()
	}
	opened := s.opened.Load()
	if s.own.packDir == "" || s.settled.Load() == opened {
		return nil
	}
	if err := s.fs.SyncDir(s.own.packDir); err != nil && !vfs.Absent(err) {
		return err
	}
	s.settled.Store(opened)
	return nil
}

func (s *Store) scanOverlay(ctx context.Context) error {
	base, err := s.parent.Rescan(ctx)
	if err != nil {
		return err
	}
	if v := s.view.Load(); v != nil && v.Base == base {
		base.Release()
		return nil
	}
	v := newView(s, slices.Concat(base.Packs, s.added))
	v.Base, v.Loose, v.Damage = base, base.Loose, base.Damage
	if s.Loose != s.parent.Loose {
		v.Loose = append([]*loose.Store{s.Loose}, base.Loose...)
	}
	s.install(v)
	return nil
}

func (s *Store) install(v *View) {
	if old := s.view.Swap(v); old != nil {
		old.Release()
	}
}

// Close lets go of the packs. Each closes when its last reader is done.
func (s *Store) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	s.closed = true
	s.install(nil)
	releaseAll(s.added)
	s.graph.close()
	s.bitmaps.close()
	if s.parent == nil {
		for _, src := range append(s.others, s.own) {
			releaseAll(src.packs)
		}
	}
}
