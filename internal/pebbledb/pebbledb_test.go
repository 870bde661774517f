package pebbledb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
)

func TestLockNamesItsHolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	db, err := Open(t.Context(), dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	names := []string{dir, dir + "/../b/"}
	if link := filepath.Join(t.TempDir(), "link"); os.Symlink(dir, link) == nil {
		names = append(names, link)
	}
	for _, name := range names {
		_, err := Open(t.Context(), name, nil)
		if !errors.Is(err, ErrLocked) || !strings.Contains(err.Error(), fmt.Sprint("process ", os.Getpid())) {
			t.Errorf("opening %s again: %v", name, err)
		}
	}
	if err := errors.Join(db.Close(), db.Close()); err != nil {
		t.Fatal(err)
	}
	if err := db.Read(func(*pebble.DB) error { return nil }); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}

func TestSchemaIsChecked(t *testing.T) {
	mem := vfs.NewMem()
	for _, schema := range []string{"one", "two", "one"} {
		db, err := Open(t.Context(), "db", On(mem, &Options{Schema: schema}))
		if schema == "two" {
			errtest.Says(t, err, `it holds "one", not "two"`)
			continue
		}
		check(t, err)
		check(t, db.Close())
	}
}

// Each write to the disk fails in turn, in opening, committing, flushing and
// compacting. The next attempt works, and a power cut then loses nothing that
// was acknowledged.
func TestFailedWritesAreSurvived(t *testing.T) {
	const keys = 6
	opts := &Options{Schema: "test", Tune: func(o *pebble.Options) { o.MemTableSize, o.L0CompactionThreshold = 64<<10, 1 }}
	for n := int64(1); ; n++ {
		var calls atomic.Int64
		disk := vfs.NewCrashableMem()
		failing := errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && calls.Add(1) == n {
				return &fs.PathError{Op: "write", Path: op.Path, Err: syscall.ENOSPC}
			}
			return nil
		}))
		retry := func(attempt func() error) {
			if err := attempt(); err != nil && !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("fault %d: the error hides its cause: %v", n, err)
			} else if err != nil {
				if err := attempt(); err != nil {
					t.Fatalf("fault %d: second attempt: %v", n, err)
				}
			}
		}
		var db *DB
		retry(func() (err error) { db, err = Open(t.Context(), "db", On(failing, opts)); return err })
		for k := range byte(keys) {
			retry(func() error {
				return db.Write(func(p *pebble.DB) error { return p.Set([]byte{k + 1}, make([]byte, 20<<10), pebble.Sync) })
			})
		}
		crashed := disk.CrashClone(vfs.CrashCloneCfg{})
		_ = db.Close()

		db, err := Open(t.Context(), "db", On(crashed, opts))
		for k := byte(0); k < keys && err == nil; k++ {
			err = db.Read(func(p *pebble.DB) error {
				_, closer, err := p.Get([]byte{k + 1})
				if err != nil {
					return err
				}
				return closer.Close()
			})
		}
		if err != nil {
			t.Fatalf("fault %d: after a power cut: %v", n, err)
		}
		db.Close()
		if calls.Load() < n {
			t.Logf("%d faults", n-1)
			return
		}
	}
}
