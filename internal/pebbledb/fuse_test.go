package pebbledb

import (
	"errors"
	"io/fs"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func TestErrorsThatPebbleHandlesDoNotFailTheSession(t *testing.T) {
	for _, c := range []struct {
		name string
		kind errorfs.OpKind
		err  syscall.Errno
	}{
		{"links are not supported", errorfs.OpLink, syscall.ENOTSUP},
		{"links are not permitted", errorfs.OpLink, syscall.EPERM},
		{"a link crosses devices", errorfs.OpLink, syscall.EXDEV},
		{"a file cannot be removed", errorfs.OpRemove, syscall.EBUSY},
		{"preallocating is not supported", errorfs.OpFilePreallocate, syscall.ENOTSUP},
	} {
		t.Run(c.name, func(t *testing.T) {
			var injected atomic.Bool
			// Pebble preallocates only on a real disk.
			db := open(t, errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind == c.kind && !strings.Contains(op.Path, "marker") {
					injected.Store(true)
					return &fs.PathError{Op: "test", Path: op.Path, Err: c.err}
				}
				return nil
			})), t.TempDir())
			if c.kind == errorfs.OpFilePreallocate && db.reserve.shortOfSpace() {
				t.Skip("nothing is preallocated on a disk this full")
			}
			first := db.session
			table, err := db.NewTable()
			check(t, err)
			check(t, table.Set([]byte("ingested"), value))
			check(t, table.Ingest(t.Context()))
			check(t, errors.Join(set(db, "logged"), get(db, "logged"), get(db, "ingested")))
			check(t, first.failure())
			check(t, db.Close()) // It waits for the removals in the background.
			if !injected.Load() {
				t.Error("Pebble never made the call that fails")
			}
		})
	}
}
