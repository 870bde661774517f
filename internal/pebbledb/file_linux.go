package pebbledb

import (
	"errors"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

func (f *osFile) Preallocate(offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_KEEP_SIZE, offset, length)
}

func (f *osFile) Prefetch(offset, length int64) error {
	return unix.Fadvise(int(f.Fd()), offset, length, unix.FADV_WILLNEED)
}

func (f *osFile) SyncData() error {
	return f.systemCall("sync", unix.Fdatasync)
}

// SyncTo starts to write back the first length bytes, and promises nothing.
func (f *osFile) SyncTo(length int64) (fullSync bool, err error) {
	err = f.systemCall("sync", func(fd int) error {
		return unix.SyncFileRange(fd, 0, length, unix.SYNC_FILE_RANGE_WAIT_BEFORE|unix.SYNC_FILE_RANGE_WRITE)
	})
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrPermission) { // Some sandboxes forbid the call.
		return false, nil
	}
	return false, err
}

// allocate gives a file disk space for its first size bytes without writing them.
func allocate(file vfs.File, size int64) error {
	f, ok := file.(*osFile)
	if !ok || size == 0 {
		return errors.ErrUnsupported
	}
	return f.systemCall("allocate", func(fd int) error { return unix.Fallocate(fd, 0, 0, size) })
}

// systemCall runs call until no signal interrupts it, and names the file in its error.
func (f *osFile) systemCall(op string, call func(fd int) error) error {
	for {
		err := call(int(f.Fd()))
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EINTR) {
			return &fs.PathError{Op: op, Path: f.Name(), Err: err}
		}
	}
}
