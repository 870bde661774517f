package pebbledb

import (
	"bytes"
	"errors"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/pebbletest"
)

var value = gittest.Noise(1, 100<<10)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, fsys vfs.FS, dir string) *DB {
	t.Helper()
	db, err := Open(t.Context(), dir, On(fsys, &Options{Schema: "test"}))
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func set(db *DB, key string) error {
	return db.Write(func(p *pebble.DB) error { return p.Set([]byte(key), value, pebble.Sync) })
}

func get(db *DB, key string) error {
	return db.Read(func(p *pebble.DB) error {
		got, closer, err := p.Get([]byte(key))
		if err != nil {
			return err
		}
		defer closer.Close()
		if !bytes.Equal(got, value) {
			return errors.New("wrong value")
		}
		return nil
	})
}

func remove(db *DB, key string) error {
	return db.Delete(func(p *pebble.DB) error { return p.Delete([]byte(key), pebble.Sync) })
}

func TestDiskFilledByAnotherProgram(t *testing.T) {
	for name, newDisk := range map[string]func(int64) *pebbletest.Disk{"disk": pebbletest.NewDisk, "quota": pebbletest.NewDiskWithQuota} {
		t.Run(name, func(t *testing.T) {
			disk := newDisk(8 << 20)
			db := open(t, disk, pebbletest.Dir)
			check(t, errors.Join(set(db, "kept"), set(db, "deleted")))
			disk.Fill()
			if err := set(db, "new"); !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("a write to the full disk: %v", err)
			}
			check(t, get(db, "kept"))
			check(t, db.Close())

			// Each restart leaves the reserve to the deletion, though the other program
			// takes whatever is free.
			for range 2 {
				disk.Fill()
				db = open(t, disk, pebbletest.Dir)
				disk.Fill()
				check(t, get(db, "kept"))
				check(t, remove(db, "deleted"))
				check(t, db.Close())
			}

			disk.Fill()
			db = open(t, disk, pebbletest.Dir)
			if err := get(db, "deleted"); !errors.Is(err, pebble.ErrNotFound) {
				t.Errorf("the deleted key: %v", err)
			}
			disk.Unfill()
			check(t, errors.Join(set(db, "new"), get(db, "new"), get(db, "kept")))
		})
	}
}

// The flush fails, and so does the recovery that repeats it. Neither may leave
// its half-written table to take the space that the next attempt needs.
func TestFailedFlushLeavesNoTable(t *testing.T) {
	disk := vfs.NewMem()
	db := open(t, errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWrite && strings.HasSuffix(op.Path, ".sst") {
			return syscall.ENOSPC
		}
		return nil
	})), "db")
	check(t, set(db, "a"))
	for range 2 {
		if err := db.Write((*pebble.DB).Flush); !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
		check(t, get(db, "a"))
	}
	names, _ := disk.List("db")
	if list := strings.Join(names, " "); strings.Contains(list, ".sst") {
		t.Errorf("left: %s", list)
	}
}

// starvingFS has no space for compactions.
type starvingFS struct {
	vfs.FS
	refused atomic.Int64
}

func (s *starvingFS) Create(name string, purpose vfs.DiskWriteCategory) (vfs.File, error) {
	if purpose == forCompaction {
		s.refused.Add(1)
		return nil, syscall.ENOSPC
	}
	return s.FS.Create(name, purpose)
}

func TestCompactionWithoutRoomIsNotRepeated(t *testing.T) {
	disk := &starvingFS{FS: vfs.NewMem()}
	db := open(t, disk, "db")
	for range 30 {
		// Overlapping tables make Pebble compact. Delete repeats what that interrupts.
		check(t, db.Delete(func(p *pebble.DB) error {
			return errors.Join(p.Delete([]byte("a"), nil), p.Set([]byte("b"), nil, nil), p.Flush())
		}))
	}
	if n := disk.refused.Load(); n == 0 || n > int64(noCompactions) {
		t.Errorf("%d compactions were tried", n)
	}
}

func TestRefusedWriteLeavesADeletionItsRoom(t *testing.T) {
	disk := pebbletest.NewDisk(8 << 20)
	db := open(t, disk, pebbletest.Dir)
	disk.Fill()
	check(t, db.Delete(func(*pebble.DB) error {
		before := disk.Used()
		if err := db.checkRoom(); !errors.Is(err, syscall.ENOSPC) || disk.Used() > before {
			t.Errorf("a write took %d bytes, with the error %v", disk.Used()-before, err)
		}
		return nil
	}))
}
