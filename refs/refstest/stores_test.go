package refstest_test

import (
	"context"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/reftabledir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/pebblerefs"
	"github.com/gitkeel/gitkeel/refs/refstest"
	"github.com/gitkeel/gitkeel/refs/reftable"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// gitStore is what the stores in git's formats have in common.
type gitStore interface {
	refs.Store
	Compact(context.Context, refs.PeelFunc) error
	Close() error
}

type opener func(fsys vfs.FS, t testing.TB, gitDir, commonDir string, f object.Format) gitStore

// lockTimeout outlasts the turns of racing writers on a busy machine.
const lockTimeout = 30 * time.Second

func openFiles(fsys vfs.FS, t testing.TB, gitDir, commonDir string, f object.Format) gitStore {
	check(t, vfs.MkdirAll(fsys, gitDir))
	s, err := refs.OpenFiles(t.Context(), gitDir, f, vfs.On(fsys, &refs.FilesOptions{CommonDir: commonDir, Reflog: refs.ReflogBranches, LockTimeout: lockTimeout}))
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func openReftable(fsys vfs.FS, t testing.TB, gitDir, commonDir string, f object.Format) gitStore {
	check(t, reftabledir.Init(fsys, commonDir))
	s, err := reftable.Open(t.Context(), gitDir, f, vfs.On(fsys, &reftable.Options{CommonDir: commonDir, Reflog: refs.ReflogBranches, LockTimeout: lockTimeout}))
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

var gitStores = map[string]opener{"files": openFiles, "reftable": openReftable}

func openPebble(t testing.TB) *pebblerefs.DB {
	db, err := pebblerefs.Open(t.Context(), t.TempDir(), nil)
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

func TestMemory(t *testing.T) {
	refstest.Run(t, func(*testing.T, object.Format) refs.Store { return refs.NewMemory() })
}

func TestGitFormats(t *testing.T) {
	for name, open := range gitStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			refstest.Run(t, func(t *testing.T, f object.Format) refs.Store {
				dir := t.TempDir()
				return open(vfs.OS{}, t, dir, dir, f)
			})
		})
		t.Run(name+" of a linked work tree in memory", func(t *testing.T) {
			refstest.Run(t, func(t *testing.T, f object.Format) refs.Store {
				return open(vfs.NewMem(), t, "git/worktrees/w", "git", f)
			})
		})
	}
}

func TestPebble(t *testing.T) {
	db := openPebble(t)
	refstest.Run(t, func(t *testing.T, _ object.Format) refs.Store { return db.Namespace(t.Name()) })
}
