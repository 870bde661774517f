package pebbledb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble tells what each new file is for, by these names among others.
const (
	forFlush       vfs.DiskWriteCategory = "pebble-memtable-flush"
	forCompaction  vfs.DiskWriteCategory = "pebble-compaction"
	forBlobRewrite vfs.DiskWriteCategory = "pebble-blob-file-rewrite"
)

// fusedFS hides write errors from Pebble, which would panic with its locks held
// or retry without end. The first one fails the session instead, and from then
// on every change is dropped and said to have worked.
//
// Pebble does see the errors that it handles well: those of reading, linking,
// removing a file and preallocating.
type fusedFS struct {
	vfs.FS
	session *session

	mu sync.Mutex
	// unlisted has the outputs of flushes and compactions that were created after
	// the last write to the manifest. The manifest cannot name them.
	unlisted []string
}

// change runs op unless the session has failed, and fails the session if op fails.
func (f *fusedFS) change(purpose vfs.DiskWriteCategory, op func() error) {
	s := f.session
	if s.failure() != nil {
		return
	}
	err := op()
	if err == nil {
		return
	}
	if (purpose == forCompaction || purpose == forBlobRewrite) && !s.owner.compacting.Load() {
		s.compactionStarved.Store(isNoSpace(err))
	}
	s.fail(err)
}

// open is change for a call that opens a file. After a failure, the file is one
// in memory.
func (f *fusedFS) open(name string, purpose vfs.DiskWriteCategory, op func() (vfs.File, error)) vfs.File {
	file := vfs.NewMemFile(nil)
	f.change(purpose, func() error {
		opened, err := op()
		if err != nil {
			return err
		}
		file = opened
		if purpose == forFlush || purpose == forCompaction || purpose == forBlobRewrite {
			f.mu.Lock()
			f.unlisted = append(f.unlisted, name)
			f.mu.Unlock()
		}
		return nil
	})
	return &fusedFile{File: file, fs: f, purpose: purpose, isManifest: strings.HasPrefix(f.PathBase(name), "MANIFEST-")}
}

// removeUnlistedOutputs frees the space that a failed flush or compaction took.
// Pebble would do that only after a recovery, which may need that very space.
func (f *fusedFS) removeUnlistedOutputs() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, name := range f.unlisted {
		_ = f.FS.Remove(name)
	}
	f.unlisted = nil
}

func (f *fusedFS) Create(name string, purpose vfs.DiskWriteCategory) (vfs.File, error) {
	return f.open(name, purpose, func() (vfs.File, error) { return f.FS.Create(name, purpose) }), nil
}

func (f *fusedFS) OpenReadWrite(name string, purpose vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return f.open(name, purpose, func() (vfs.File, error) { return f.FS.OpenReadWrite(name, purpose, opts...) }), nil
}

func (f *fusedFS) ReuseForWrite(from, to string, purpose vfs.DiskWriteCategory) (vfs.File, error) {
	return f.open(to, purpose, func() (vfs.File, error) { return f.FS.ReuseForWrite(from, to, purpose) }), nil
}

func (f *fusedFS) OpenDir(name string) (vfs.File, error) {
	return f.open(name, vfs.WriteCategoryUnspecified, func() (vfs.File, error) { return f.FS.OpenDir(name) }), nil
}

// Link lets Pebble see a failure, so that it copies the file instead.
func (f *fusedFS) Link(from, to string) error {
	if f.session.failure() != nil {
		return nil //nolint:nilerr // The change is dropped.
	}
	err := f.FS.Link(from, to)
	if errors.Is(err, fs.ErrPermission) {
		// Pebble does not copy after this error, yet it is how FAT and some network
		// file systems say that they have no hard links.
		return fmt.Errorf("no hard link can be made: %v", err)
	}
	return err
}

// Remove lets Pebble see a failure, which costs no more than a stray file.
func (f *fusedFS) Remove(name string) error {
	if f.session.failure() != nil {
		return nil //nolint:nilerr // The change is dropped.
	}
	err := f.FS.Remove(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (f *fusedFS) Rename(from, to string) error {
	f.change(vfs.WriteCategoryUnspecified, func() error { return f.FS.Rename(from, to) })
	return nil
}

func (f *fusedFS) MkdirAll(dir string, perm os.FileMode) error {
	f.change(vfs.WriteCategoryUnspecified, func() error { return f.FS.MkdirAll(dir, perm) })
	return nil
}

func (f *fusedFS) RemoveAll(name string) error {
	f.change(vfs.WriteCategoryUnspecified, func() error { return f.FS.RemoveAll(name) })
	return nil
}

func (f *fusedFS) Unwrap() vfs.FS { return f.FS }

// fusedFile is a file that a fusedFS has opened for writing.
type fusedFile struct {
	vfs.File
	fs         *fusedFS
	purpose    vfs.DiskWriteCategory
	isManifest bool
}

// write is change for a call that writes to the file.
func (f *fusedFile) write(op func() (int, error)) {
	f.fs.change(f.purpose, func() error {
		if f.isManifest {
			f.fs.mu.Lock()
			f.fs.unlisted = nil
			f.fs.mu.Unlock()
		}
		_, err := op()
		return err
	})
}

func (f *fusedFile) Write(p []byte) (int, error) {
	f.write(func() (int, error) { return f.File.Write(p) })
	return len(p), nil
}

func (f *fusedFile) WriteAt(p []byte, offset int64) (int, error) {
	f.write(func() (int, error) { return f.File.WriteAt(p, offset) })
	return len(p), nil
}

// Preallocate only makes later syncs faster, so it is left out if space is short.
func (f *fusedFile) Preallocate(offset, length int64) error {
	s := f.fs.session
	if s.failure() == nil && !s.owner.reserve.shortOfSpace() {
		return f.File.Preallocate(offset, length)
	}
	return nil
}

func (f *fusedFile) Sync() error {
	f.fs.change(f.purpose, f.File.Sync)
	return nil
}

func (f *fusedFile) SyncData() error {
	f.fs.change(f.purpose, f.File.SyncData)
	return nil
}

func (f *fusedFile) SyncTo(length int64) (full bool, _ error) {
	f.fs.change(f.purpose, func() (err error) {
		full, err = f.File.SyncTo(length)
		return err
	})
	return full, nil
}

func (f *fusedFile) Close() error {
	err := f.File.Close()
	f.fs.change(f.purpose, func() error { return err })
	return nil
}
