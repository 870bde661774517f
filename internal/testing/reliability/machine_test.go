package reliability

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"runtime/debug"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/pebbledb"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs/pebblerefs"
	"github.com/gitkeel/gitkeel/storage"
)

// Where things are on a machine's disk.
const (
	repoDir = "repo.git"
	odbDir  = "odb"
	refsDir = "refs.db"
)

var stores = []string{"files", "reftable", "pebble"}

func TestMain(m *testing.M) {
	debug.SetGCPercent(800) // Thousands of machines start, each with a tiny heap.
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// machine is a disk with a repository and its ODB, and a process that uses them.
type machine struct {
	ctx  context.Context
	disk *vfstest.Disk
	db   *pebblerefs.DB // Nil for the other stores.
	opts storage.Options
	repo *storage.Repository

	acknowledged atomic.Bool // A client has been told that its write succeeded.
}

// powerOn starts a process that has not opened the repository yet.
func powerOn(t *testing.T, disk *vfstest.Disk, store string) (m *machine, err error) {
	m = &machine{ctx: t.Context(), disk: disk}
	vfs.On(disk, &m.opts)
	if store == "pebble" {
		if m.db, err = pebblerefs.Open(m.ctx, refsDir, pebbledb.On(newPebbleFS(disk), &pebblerefs.Options{})); err == nil {
			m.opts.Refs = m.db.Namespace("")
		}
	}
	return m, err
}

// boot starts a process and opens the repository. Even if that fails, the
// caller stops it.
func boot(t *testing.T, disk *vfstest.Disk, store string) (*machine, error) {
	m, err := powerOn(t, disk, store)
	if err == nil {
		err = m.open()
	}
	return m, err
}

func (m *machine) open() (err error) {
	if m.repo == nil {
		m.repo, err = storage.Open(m.ctx, repoDir, &m.opts)
	}
	return err
}

// stop ends the process. It syncs nothing, and the disk may have failed.
func (m *machine) stop() {
	if m.repo != nil {
		_ = m.repo.Close()
	}
	if m.db != nil {
		_ = m.db.Close()
	}
}

// tips gives refs their values.
type tips map[string]object.ID

func (m *machine) tips() (tips, error) {
	all := tips{}
	for ref, err := range m.repo.Refs(m.ctx, "") {
		if err != nil {
			return nil, err
		}
		all[ref.Name] = ref.ID
	}
	return all, nil
}

// between reports whether each ref has its value in a or in b.
func (got tips) between(a, b tips) bool {
	for _, names := range []tips{got, a, b} {
		for name := range names {
			if got[name] != a[name] && got[name] != b[name] {
				return false
			}
		}
	}
	return true
}

func (got tips) is(want tips) bool { return maps.Equal(got, want) }

var errWrongData = errors.New("wrong content was returned as good")

// read reads an object to its end, and hashes it.
func read(ctx context.Context, repo *storage.Repository, id object.ID) error {
	r, err := repo.Read(ctx, id)
	if err != nil {
		return err
	}
	defer r.Close()
	data, err := io.ReadAll(r)
	if got, _ := object.SHA1.Hash(r.Type, data); err == nil && got != id {
		return fmt.Errorf("object %s: %w", id, errWrongData)
	}
	return err
}

func (m *machine) read(ids []object.ID) error {
	for _, id := range ids {
		if err := read(m.ctx, m.repo, id); err != nil {
			return err
		}
	}
	return nil
}

// fsck returns the first problem of any severity.
func fsck(ctx context.Context, repo *storage.Repository) error {
	for problem, err := range repo.Fsck(ctx, &storage.FsckOptions{External: true}) {
		if err != nil {
			return err
		}
		return fmt.Errorf("fsck: %s", problem)
	}
	return nil
}
