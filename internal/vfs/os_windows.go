package vfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"golang.org/x/sys/windows"
)

// openFile goes through an os.Root because that opens with FILE_SHARE_DELETE,
// which lets a file be renamed or removed while it is open, as on Unix.
func openFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	if info, err := os.Lstat(name); err == nil && !info.Mode().IsRegular() {
		return os.OpenFile(name, flag, perm)
	}
	dir, err := os.OpenRoot(filepath.Dir(name))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.OpenFile(filepath.Base(name), flag, perm)
}

func remove(name string) error {
	return retryWhileBusy(func() error { return os.Remove(name) }, isBusy, time.Sleep)
}

func rename(oldName, newName string) error {
	if info, err := os.Lstat(newName); err == nil && info.IsDir() {
		return os.Rename(oldName, newName) // Its refusal looks like a busy file's, but is final.
	}
	return retryWhileBusy(func() error { return os.Rename(oldName, newName) }, isBusy, time.Sleep)
}

// isBusy reports whether err may mean only that someone has the file open.
func isBusy(err error) bool {
	return errors.Is(err, windows.ERROR_SHARING_VIOLATION) || errors.Is(err, windows.ERROR_ACCESS_DENIED) ||
		errors.Is(err, windows.ERROR_LOCK_VIOLATION)
}

// Windows cannot sync a directory; NTFS journals its entries.
func syncDir(string) error { return nil }

func mapFile(f *os.File, size int64) ([]byte, func() error, error) {
	h, err := windows.CreateFileMapping(windows.Handle(f.Fd()), nil, windows.PAGE_READONLY, uint32(size>>32), uint32(size), nil)
	if err != nil {
		return nil, nil, err
	}
	defer windows.CloseHandle(h)
	addr, err := windows.MapViewOfFile(h, windows.FILE_MAP_READ, 0, 0, uintptr(size))
	if err != nil {
		return nil, nil, err
	}
	data := unsafe.Slice(*(**byte)(unsafe.Pointer(&addr)), size)
	return data, func() error { return windows.UnmapViewOfFile(addr) }, nil
}

func tryLock(f *os.File, exclusive bool) (bool, error) {
	flags := uint32(windows.LOCKFILE_FAIL_IMMEDIATELY)
	if exclusive {
		flags |= windows.LOCKFILE_EXCLUSIVE_LOCK
	}
	// Locks are mandatory here, so lock a byte that no file reaches.
	at := windows.Overlapped{OffsetHigh: 1<<31 - 1}
	err := windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, &at)
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return false, nil
	}
	return err == nil, err
}

// unlock leaves it to Close, since a child inherits no handle.
func unlock(*os.File) {}

func touch(string) bool { return false }
