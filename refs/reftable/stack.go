package reftable

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/reftabledir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/internal/watch"
)

const (
	dirName  = reftabledir.Dir
	listName = reftabledir.List
)

// stack is a directory of tables. Its file tables.list names the live ones, a line
// each, oldest first; replacing that file is what commits any change.
type stack struct {
	fsys   vfs.FS
	format object.Format
	dir    string
	wait   time.Duration
	list   *watch.File[merged]
	last   merged        // What list last loaded; only its parser touches this.
	turn   chan struct{} // Queues this handle's writers, so that they need not poll.

	// optional says that a missing list counts as an empty one, as it does for a linked
	// work tree. The shared refs' list must exist, or its loss would read as "not found".
	optional bool
}

type version = watch.Version[merged]

func newStack(fsys vfs.FS, gitDir string, f object.Format, wait time.Duration, optional bool) *stack {
	s := &stack{fsys: fsys, format: f, dir: filepath.Join(gitDir, dirName), wait: wait, turn: make(chan struct{}, 1), optional: optional}
	s.list = watch.New(fsys, s.path(listName), s.load)
	return s
}

func (s *stack) path(name string) string { return filepath.Join(s.dir, name) }

// current returns the live tables, to be released.
func (s *stack) current() (v *version, err error) {
	// A table goes missing when a compaction overtakes the reading of the list.
	for range 100 {
		if v, err = s.list.Current(); !vfs.Absent(err) {
			return v, err
		}
	}
	return nil, fmt.Errorf("%s: %w: %v", s.path(listName), object.ErrCorrupt, err)
}

func (s *stack) load(list []byte) (tables merged, free func(), err error) {
	if list == nil && !s.optional {
		return nil, nil, fmt.Errorf("%s: %w: the file is missing", s.path(listName), object.ErrCorrupt)
	}
	free = func() {
		for _, t := range tables {
			if t.users.Add(-1) == 0 {
				_ = t.unmap()
			}
		}
	}
	for name := range strings.SplitSeq(string(list), "\n") {
		if name == "" {
			continue
		}
		t, err := s.open(name)
		if err != nil {
			free()
			return nil, nil, err
		}
		t.users.Add(1)
		tables = append(tables, t)
	}
	s.last = tables
	return tables, free, nil
}

func (s *stack) open(name string) (*table, error) {
	if i := s.last.index(name); i >= 0 {
		return s.last[i], nil
	}
	if !filepath.IsLocal(name) || filepath.Base(name) != name {
		return nil, fmt.Errorf("%s: %w: %.200q is not a table's name", s.path(listName), object.ErrCorrupt, name)
	}
	data, _, unmap, err := watch.Map(s.fsys, s.path(name))
	if err != nil {
		return nil, err
	}
	t, err := parseTable(name, s.format, data)
	if err != nil {
		_ = unmap()
		return nil, fmt.Errorf("%s: %w", s.dir, err)
	}
	t.unmap = unmap
	return t, nil
}

func (m merged) index(name string) int {
	return slices.IndexFunc(m, func(t *table) bool { return t.name == name })
}

// lockedStack is a stack that only its holder can change.
type lockedStack struct {
	*stack
	tables merged
	unlock func()
}

func (s *stack) lock(ctx context.Context) (*lockedStack, error) {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	var lock *lockfile.Lock
	var v *version
	var err error
	unlock := func() {
		v.Release()
		if lock != nil {
			lock.Release()
		}
		<-s.turn
	}
	if s.optional {
		err = vfs.MkdirAll(s.fsys, s.dir)
	}
	if err == nil {
		lock, err = lockfile.Acquire(ctx, s.fsys, s.path(listName), s.wait)
	}
	if err == nil {
		v, err = s.current()
	}
	if err != nil {
		unlock()
		return nil, err
	}
	return &lockedStack{stack: s, tables: v.Value, unlock: unlock}, nil
}

func (s *lockedStack) nextUpdateIndex() uint64 {
	if len(s.tables) == 0 {
		return 1
	}
	return s.tables[len(s.tables)-1].max + 1
}

func newTableName(h header) string {
	return fmt.Sprintf("0x%012x-0x%012x-%08x.ref", h.min, h.max, rand.Uint32())
}

// push adds a table. If keeping the stack geometric takes only a small merge,
// that is done in the same write, and costs no further sync. It reports whether a
// larger one is due.
func (s *lockedStack) push(ctx context.Context, data []byte) (due bool, err error) {
	const smallMerge = 64 << 10
	t, err := parseTable("", s.format, data)
	if err != nil {
		return false, err
	}
	all := append(slices.Clone(s.tables), t)
	start, weight := all.tailToMerge()
	due = start < len(s.tables) && weight > smallMerge
	if due {
		start = len(s.tables) // Merge nothing now.
	}
	start, err = s.skipClaimed(ctx, start)
	if err != nil {
		return false, err
	}
	content := lockfile.Bytes(data)
	if start < len(s.tables) {
		content = func(w io.Writer) error { return all[start:].write(ctx, w, mergeOptions{base: start == 0}) }
	}

	// The final name is safe to write to: nobody reads a table that is not
	// listed, nor removes one without the lock.
	name := newTableName(all[start:].header())
	f, err := s.fsys.OpenFile(s.path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return false, err
	}
	err = content(f)
	if err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		_ = s.fsys.Remove(s.path(name))
		return false, err
	}
	return due, s.commit(start, len(s.tables), name)
}

// commit puts a new, synced table in the place of tables[start:end].
func (s *lockedStack) commit(start, end int, name string) error {
	var list []byte
	for _, t := range slices.Concat(s.tables[:start], merged{{name: name}}, s.tables[end:]) {
		list = append(append(list, t.name...), '\n')
	}
	listPath := s.path(listName)
	err := lockfile.Stage(s.fsys, listPath, lockfile.Bytes(list))
	if err == nil {
		err = s.fsys.SyncDir(s.dir) // The table's name is durable before the list has it.
	}
	if err != nil {
		lockfile.Unstage(s.fsys, listPath)
		_ = s.fsys.Remove(s.path(name))
		return err
	}
	// If either of these fails, old and new tables stay: a crash may bring either list.
	if err := lockfile.Install(s.fsys, listPath); err != nil {
		return err
	}
	if err := s.fsys.SyncDir(s.dir); err != nil {
		return err
	}
	for _, t := range s.tables[start:end] {
		_ = s.fsys.Remove(s.path(t.name)) // What stays is litter, which Compact collects.
	}
	return nil
}
