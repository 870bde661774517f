package pebbledb

import (
	"errors"
	"io/fs"
	"strings"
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
			db := open(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind == c.kind && !strings.Contains(op.Path, "marker") {
					return &fs.PathError{Op: "test", Path: op.Path, Err: c.err}
				}
				return nil
			})), "db")
			first := db.session
			table, err := db.NewTable()
			check(t, err)
			check(t, table.Set([]byte("ingested"), value))
			check(t, table.Ingest(t.Context()))
			check(t, errors.Join(set(db, "logged"), get(db, "logged"), get(db, "ingested")))
			check(t, first.failure())
		})
	}
}
