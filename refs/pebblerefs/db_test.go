package pebblerefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/gitkeel/gitkeel/internal/pebbledb"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

var id = object.SHA1.ID([]byte(strings.Repeat("1", 20)))

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open calls onSync, if it is set, before each sync of the log.
func open(t *testing.T, fsys vfs.FS, onSync func() error) *DB {
	var ready atomic.Bool
	fsys = errorfs.Wrap(fsys, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if ready.Load() && strings.HasSuffix(op.Path, ".log") && (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) {
			return onSync()
		}
		return nil
	}))
	db, err := Open(t.Context(), "db", pebbledb.On(fsys, &Options{}))
	check(t, err)
	ready.Store(onSync != nil)
	t.Cleanup(func() {
		ready.Store(false)
		_ = db.Close()
	})
	return db
}

func create(ctx context.Context, s refs.Store, names ...string) error {
	var tx refs.Transaction
	for _, name := range names {
		tx.Updates = append(tx.Updates, refs.Update{Name: name, New: id})
	}
	return s.Apply(ctx, tx)
}

func count(t *testing.T, s refs.Store) (n int) {
	for _, err := range s.List(t.Context(), "") {
		if n++; err != nil {
			t.Error(err)
		}
	}
	return n
}

func TestNamespaces(t *testing.T) {
	db := open(t, vfs.NewMem(), nil)
	namespaces := []string{"", "a", "a\xff", "b", "arefs/", "\xff\xff"}
	for _, namespace := range namespaces {
		check(t, create(t.Context(), db.Namespace(namespace), "ORIG_HEAD", "refs/refs/x", "refs/x"))
	}
	for i, dropped := range namespaces {
		check(t, db.Drop(t.Context(), dropped))
		if _, err := db.Namespace(dropped).Get(t.Context(), "ORIG_HEAD"); !errors.Is(err, refs.ErrNotFound) || count(t, db.Namespace(dropped)) != 0 {
			t.Errorf("%q keeps refs: %v", dropped, err)
		}
		for _, kept := range namespaces[i+1:] {
			if n := count(t, db.Namespace(kept)); n != 2 {
				t.Errorf("after dropping %q, %q has %d refs", dropped, kept, n)
			}
		}
	}
	if len(db.claims.queues) != 0 {
		t.Errorf("claims remain: %v", db.claims.queues)
	}
}

func TestListsInPages(t *testing.T) {
	db := open(t, vfs.NewMem(), nil)
	var names []string
	for i := range 2 * pageSize {
		names = append(names, fmt.Sprint("refs/", i))
	}
	s := db.Namespace("")
	if check(t, create(t.Context(), s, names...)); count(t, s) != len(names) {
		t.Errorf("listed %d refs", count(t, s))
	}
	var last error
	for _, last = range s.List(t.Context(), "") {
		_ = db.Close()
	}
	if !errors.Is(last, fs.ErrClosed) {
		t.Errorf("closing during a list: %v", last)
	}
}

// A ref that readers could see in Pebble, but whose sync has not ended, holds up
// its own readers alone. Writers that arrive meanwhile share the next sync.
func TestDuringASync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const writers = 20
		var syncs, reads atomic.Int32
		proceed := make(chan struct{})
		s := open(t, vfs.NewMem(), func() error {
			syncs.Add(1)
			<-proceed
			return nil
		}).Namespace("")
		var wg sync.WaitGroup
		for i := range writers {
			wg.Go(func() {
				if err := create(t.Context(), s, fmt.Sprint("refs/heads/", i)); err != nil {
					t.Error(err)
				}
			})
			synctest.Wait()
		}
		wg.Go(func() { reads.Add(int32(count(t, s))) })
		wg.Go(func() {
			if _, err := s.Get(t.Context(), "refs/heads/0"); err == nil {
				reads.Add(1)
			}
		})
		synctest.Wait()
		if _, err := s.Get(t.Context(), "refs/tags/other"); reads.Load() != 0 || !errors.Is(err, refs.ErrNotFound) {
			t.Errorf("before the sync: %d refs read; of another ref: %v", reads.Load(), err)
		}
		close(proceed)
		if wg.Wait(); syncs.Load() != 2 || reads.Load() != writers+1 {
			t.Errorf("%d syncs, and %d refs read", syncs.Load(), reads.Load())
		}
	})
}

func TestPowerCutAndFailedSync(t *testing.T) {
	disk := vfs.NewCrashableMem()
	var fail atomic.Bool
	s := open(t, disk, func() error {
		if fail.Swap(false) {
			return syscall.ENOSPC
		}
		return nil
	}).Namespace("")
	for i := range 4 {
		fail.Store(i == 2)
		err := create(t.Context(), s, fmt.Sprint("refs/a", i), fmt.Sprint("refs/b", i))
		if i == 2 && !errors.Is(err, syscall.ENOSPC) || i != 2 && err != nil {
			t.Fatalf("transaction %d: %v", i, err)
		}
		seen := count(t, s)
		left := count(t, open(t, disk.CrashClone(vfs.CrashCloneCfg{}), nil).Namespace(""))
		if left != seen || left%2 != 0 || left < 2*i || i < 2 && left == 2*i {
			t.Errorf("after transaction %d: saw %d refs, and a power cut leaves %d", i, seen, left)
		}
	}
}

func TestForeignData(t *testing.T) {
	db := open(t, vfs.NewMem(), nil)
	s := db.store("")
	check(t, db.db.Write(func(db *pebble.DB) error { return db.Set(s.key("refs/x"), []byte("i?"), nil) }))
	if _, err := s.Get(t.Context(), "refs/x"); !errors.Is(err, object.ErrCorrupt) {
		t.Errorf("Get of a broken value: %v", err)
	}

	ctx, mem := t.Context(), vfs.NewMem()
	later, err := pebbledb.Open(ctx, "db", pebbledb.On(mem, &pebbledb.Options{Schema: "gitkeel refs 2"}))
	check(t, err)
	check(t, later.Close())
	if _, err := Open(ctx, "db", pebbledb.On(mem, &Options{})); err == nil || !strings.Contains(err.Error(), "gitkeel refs 2") {
		t.Errorf("Open of a later format: %v", err)
	}
}

func FuzzValue(f *testing.F) {
	f.Add([]byte("srefs/heads/main"))
	f.Add([]byte("t" + strings.Repeat("12", 32)))
	f.Fuzz(func(t *testing.T, value []byte) {
		if ref, err := decode("refs/x", value); err == nil {
			if again, err := decode("refs/x", encode(ref)); err != nil || again.ID != ref.ID || again.Target != ref.Target {
				t.Errorf("%v became %v, %v", ref, again, err)
			}
		}
	})
}
