package diskspace

import (
	"io/fs"
	"os"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

const (
	// minYield is the least that caches are asked for, so that a run of small
	// writes does not ask once for each.
	minYield = 1 << 20

	// maxYields bounds how often one call is repeated. Each round asks for twice
	// as much, so the last ones ask for more than any cache holds.
	maxYields = 24
)

// Yield asks caches to remove at least the given number of bytes, or all they
// can, because a write to path met a full disk. It reports whether they removed
// anything. Several goroutines may call it at once.
type Yield func(path string, bytes int64) (freed bool)

// Yielding returns fsys with one change: a call that meets a full disk calls
// yield and is repeated, for as long as yield frees something.
//
// A failed Sync is never repeated, because the system may have dropped the
// unwritten data, and a second Sync would then report success.
//
// A cache may write through the result too, so yield must not wait for a lock
// that a cache holds while it writes.
func Yielding(fsys vfs.FS, yield Yield) vfs.FS { return yieldingFS{fsys, yield} }

// retry runs call until it ends without a full disk, or nothing more is freed.
func (yield Yield) retry(path string, size int, call func() error) error {
	err := call()
	wanted := max(int64(size), minYield)
	for range maxYields {
		if !IsFull(err) {
			return err
		}
		freed := yield(path, wanted)
		// Even if this call freed nothing, a concurrent one may have.
		err = call()
		if !freed {
			return err
		}
		wanted *= 2
	}
	return err
}

type yieldingFS struct {
	vfs.FS
	yield Yield
}

func (y yieldingFS) Unwrap() vfs.FS             { return y.FS }
func (y yieldingFS) Rewrap(inner vfs.FS) vfs.FS { return yieldingFS{inner, y.yield} }

func (y yieldingFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	var f vfs.File
	err := y.yield.retry(name, 0, func() (err error) {
		f, err = y.FS.OpenFile(name, flag, perm)
		return err
	})
	if err != nil {
		return nil, err
	}
	if flag&(os.O_WRONLY|os.O_RDWR) == 0 {
		return f, nil
	}
	return yieldingFile{f, y.yield}, nil
}

func (y yieldingFS) Mkdir(name string, perm fs.FileMode) error {
	return y.yield.retry(name, 0, func() error { return y.FS.Mkdir(name, perm) })
}

func (y yieldingFS) Rename(oldName, newName string) error {
	return y.yield.retry(newName, 0, func() error { return y.FS.Rename(oldName, newName) })
}

func (y yieldingFS) Link(oldName, newName string) error {
	return y.yield.retry(newName, 0, func() error { return y.FS.Link(oldName, newName) })
}

type yieldingFile struct {
	vfs.File
	yield Yield
}

func (f yieldingFile) Write(p []byte) (written int, err error) {
	err = f.yield.retry(f.Name(), len(p), func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

func (f yieldingFile) WriteAt(p []byte, offset int64) (written int, err error) {
	err = f.yield.retry(f.Name(), len(p), func() error {
		n, err := f.File.WriteAt(p[written:], offset+int64(written))
		written += n
		return err
	})
	return written, err
}

func (f yieldingFile) Truncate(size int64) error {
	return f.yield.retry(f.Name(), 0, func() error { return f.File.Truncate(size) })
}

// Sync still frees space when it fails, so that the caller's next attempt works.
func (f yieldingFile) Sync() error {
	err := f.File.Sync()
	if IsFull(err) {
		f.yield(f.Name(), minYield)
	}
	return err
}
