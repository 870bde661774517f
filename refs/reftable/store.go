// Package reftable keeps refs and reflogs in git's reftable format, where a
// change costs the same however many refs there are. Git reads it from version
// 2.45, in a repository whose config has extensions.refStorage=reftable.
//
// The format is built in layers, a file each: records fill blocks, blocks make an
// immutable table, tables are merged into one view, and a stack lists the tables
// that are live.
//
// A transaction locks the file tables.list, writes its changes as one new table,
// and replaces the list with one that names that table too. A lookup tries the
// tables from the newest to the oldest, so a deletion is a record that hides older
// ones: a tombstone. Small tables are merged as they pile up.
package reftable

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/internal/refroots"
	"github.com/gitkeel/gitkeel/internal/reftabledir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// Options adjusts [Open].
type Options struct {
	// CommonDir is the main git directory, if this is a linked work tree's.
	CommonDir string

	Reflog refs.ReflogPolicy

	// LockTimeout is how long to wait for a lock of git's: one second if zero.
	// The store waits ten times as long for a lock that a running gitkeel holds.
	LockTimeout time.Duration

	fsSlot
}

// fsSlot lets other packages of this module choose the file system.
type fsSlot = vfs.Slot

// Store is a [refs.Store]. It may share a repository with other processes and
// with git.
//
// A transaction, with its reflog entries, is durable once Apply has returned, and
// is all or nothing: to readers, after an I/O error, and across a crash. The
// exception is one that changes both shared refs and a linked work tree's own,
// which is two such steps, the shared refs first. Readers can see a transaction
// just before it is durable.
//
// Git treats a ref as an annotated tag only if its record says what it peels to.
// So give updates their Peeled, or call [Store.Compact] afterwards.
type Store struct {
	format object.Format
	reflog refs.ReflogPolicy
	shared *stack
	own    *stack // A linked work tree's; else the same as shared.
}

// Init lays out an empty store in a git directory, with the stubs that make an
// older git recognise a repository: HEAD, and a file at refs/heads. It keeps what
// exists. The caller writes the config, and sets the real HEAD with [Store.Apply].
func Init(ctx context.Context, gitDir string) error {
	return reftabledir.Init(vfs.OS{}, gitDir)
}

// Open returns the store in a git directory.
func Open(ctx context.Context, gitDir string, f object.Format, opts *Options) (*Store, error) {
	opts = cmp.Or(opts, &Options{})
	fsys, wait := vfs.In(opts), cmp.Or(opts.LockTimeout, layout.LockTimeout)
	commonDir := cmp.Or(opts.CommonDir, gitDir)
	s := &Store{format: f, reflog: opts.Reflog, shared: newStack(fsys, commonDir, f, wait, false)}
	s.own = s.shared
	if filepath.Clean(commonDir) != filepath.Clean(gitDir) {
		s.own = newStack(fsys, gitDir, f, wait, true)
	}
	if _, err := fsys.Stat(s.shared.dir); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Store) stacks() []*stack { return slices.Compact([]*stack{s.shared, s.own}) }

// Close frees the store's memory, once the calls in progress have ended.
func (s *Store) Close() error {
	for _, stack := range s.stacks() {
		stack.list.Close()
	}
	return nil
}

// read calls use with the store as it is now.
func (s *Store) read(use func(*view) error) error {
	shared, err := s.shared.current()
	if err != nil {
		return err
	}
	defer shared.Release()
	v := view{format: s.format, shared: shared.Value, linked: s.own != s.shared}
	if v.linked {
		own, err := s.own.current()
		if err != nil {
			return err
		}
		defer own.Release()
		v.own = own.Value
	}
	return use(&v)
}

// Get implements [refs.Reader].
func (s *Store) Get(ctx context.Context, name string) (ref refs.Ref, err error) {
	if name == refroots.Query {
		return refs.Ref{}, &refroots.Answer{NotFound: notFound(name), List: s.Roots}
	}
	err = s.read(func(v *view) error {
		ref, err = v.Get(ctx, name)
		return err
	})
	return ref, err
}

// List implements [refs.Reader]. It shows the refs as they were at one moment.
func (s *Store) List(ctx context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	return func(yield func(refs.Ref, error) bool) {
		if err := s.read(func(v *view) error { return v.list(ctx, prefix, yield) }); err != nil {
			yield(refs.Ref{}, err)
		}
	}
}

// Reflog yields a ref's moves, newest first, and nothing if it has no reflog.
func (s *Store) Reflog(ctx context.Context, name string) iter.Seq2[refs.LogEntry, error] {
	return func(yield func(refs.LogEntry, error) bool) {
		err := s.read(func(v *view) error {
			for r, err := range v.log(ctx, name) {
				if err != nil {
					return err
				}
				e := r.logEntry(s.format)
				if e.Old.IsZero() && e.New.IsZero() {
					continue // It only marks that the reflog exists.
				}
				if !yield(e, nil) {
					break
				}
			}
			return nil
		})
		if err != nil {
			yield(refs.LogEntry{}, err)
		}
	}
}

// Roots yields what, besides the shared refs, keeps objects alive: every id in a
// reflog, and every work tree's HEAD and own refs. Ids may repeat, and a reflog's
// may name objects that are gone. After an error the list is not complete.
func (s *Store) Roots(ctx context.Context) iter.Seq2[object.ID, error] {
	commonDir := filepath.Dir(s.shared.dir)
	return layout.Roots(s.shared.fsys, commonDir, func(gitDir string) ([]object.ID, error) {
		stack := newStack(s.shared.fsys, gitDir, s.format, 0, gitDir != commonDir)
		defer stack.list.Close()
		tables, err := stack.current()
		if err != nil {
			return nil, err
		}
		defer tables.Release()
		return (&view{format: s.format, shared: tables.Value}).roots(ctx)
	})
}

var (
	_ refs.Compactor  = (*Store)(nil)
	_ refs.RootLister = (*Store)(nil)
)

func notFound(name string) error { return fmt.Errorf("%s: %w", name, refs.ErrNotFound) }
