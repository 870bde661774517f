package reftable

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// Compact merges the tables into one, as "git pack-refs" does, and removes what
// dead processes left. Transactions go on meanwhile, and tables that someone else
// is merging are left to them. With peel, which may be nil, it records what tags
// peel to where the update that wrote them did not say.
func (s *Store) Compact(ctx context.Context, peel refs.PeelFunc) error {
	for _, stack := range s.stacks() {
		if err := stack.compact(ctx, func(merged) int { return 0 }, peel); err != nil {
			return err
		}
		if err := stack.sweep(ctx); err != nil {
			return err
		}
	}
	return nil
}

// tailToMerge returns the index of the first of the newest tables that must be merged,
// and their total size. After that merge each table is at least twice the size of the
// next. So the number of tables, and how often a record is rewritten, stay logarithmic.
func (m merged) tailToMerge() (start, weight int) {
	for start = len(m); start > 0 && (weight == 0 || m[start-1].weight() < 2*weight); start-- {
		weight += m[start-1].weight()
	}
	return start, weight
}

// geometricStart chooses the tables for an automatic compaction.
func geometricStart(m merged) int {
	start, _ := m.tailToMerge()
	return start
}

// skipClaimed raises start past the tables that another compaction has locked. No
// compaction can lock more tables while the caller holds the list's lock.
func (s *lockedStack) skipClaimed(ctx context.Context, start int) (int, error) {
	for i := len(s.tables); i > start; i-- {
		err := lockfile.Collect(ctx, s.fsys, s.path(s.tables[i-1].name)+lockfile.Suffix)
		if errors.Is(err, lockfile.ErrLocked) {
			return i, nil
		}
		if err != nil {
			return 0, err
		}
	}
	return start, nil
}

// compact merges the tables from the one that choose picks. As in git, it locks
// those tables throughout, but the list only at the start and the end.
func (s *stack) compact(ctx context.Context, choose func(merged) int, peel refs.PeelFunc) error {
	claims := lockfile.NewSet(s.fsys)
	defer claims.Release()
	v, start, err := s.claim(ctx, claims, choose)
	if err != nil {
		return err
	}
	defer v.Release()
	old := v.Value[start:]
	if len(old) == 0 || len(old) == 1 && peel == nil {
		return nil
	}

	name := newTableName(old.header())
	if err := claims.Add(ctx, s.path(name), 0); err != nil {
		return err
	}
	err = lockfile.Stage(s.fsys, s.path(name), func(w io.Writer) error {
		return old.write(ctx, w, mergeOptions{base: start == 0, peel: peel})
	})
	if err != nil {
		return err
	}
	defer lockfile.Unstage(s.fsys, s.path(name))

	locked, err := s.lock(ctx)
	if err != nil {
		return err
	}
	defer locked.unlock()
	start = locked.tables.index(old[0].name)
	if start < 0 || !slices.Equal(old, locked.tables[start:min(start+len(old), len(locked.tables))]) {
		return fmt.Errorf("%s: locked tables were replaced during their compaction", s.dir)
	}
	if err := lockfile.Install(s.fsys, s.path(name)); err != nil {
		return err
	}
	return locked.commit(start, start+len(old), name)
}

// claim locks the tables of the version it returns, from start on.
func (s *stack) claim(ctx context.Context, claims *lockfile.Set, choose func(merged) int) (v *version, start int, err error) {
	locked, err := s.lock(ctx)
	if err != nil {
		return nil, 0, err
	}
	defer locked.unlock()
	if start, err = locked.skipClaimed(ctx, choose(locked.tables)); err != nil {
		return nil, 0, err
	}
	for _, t := range locked.tables[start:] {
		if err := claims.Add(ctx, s.path(t.name), s.wait); err != nil {
			return nil, 0, err
		}
	}
	v, err = s.current()
	return v, start, err
}

// sweep removes dead locks, and tables that are not listed.
func (s *stack) sweep(ctx context.Context) error {
	locked, err := s.lock(ctx)
	if err != nil {
		return err
	}
	defer locked.unlock()
	entries, err := layout.CollectLocks(ctx, s.fsys, s.dir)
	if err != nil {
		return err
	}
	// The list's writer may have failed to sync it.
	if err := s.fsys.SyncDir(s.dir); err != nil {
		return err
	}
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), ".ref") && locked.tables.index(e.Name()) < 0 {
			_ = s.fsys.Remove(s.path(e.Name())) // On Windows a reader can prevent this.
		}
	}
	return nil
}
