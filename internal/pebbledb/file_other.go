//go:build !linux

package pebbledb

import (
	"errors"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func (*osFile) Preallocate(_, _ int64) error { return nil }
func (*osFile) Prefetch(_, _ int64) error    { return nil }
func (f *osFile) SyncData() error            { return f.Sync() }

func (f *osFile) SyncTo(int64) (fullSync bool, err error) {
	err = f.Sync()
	return err == nil, err
}

// allocate cannot be done here: disk space is only had by writing.
func allocate(vfs.File, int64) error { return errors.ErrUnsupported }
