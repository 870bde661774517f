package handles

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// maxCopied is the size of the largest file that is read instead of mapped when
// mappings are scarce.
const maxCopied = 64 << 10

// FS returns fsys with its files and mappings counted. A call that the system
// refuses for want of either closes idle values, and is repeated.
//
// A repository can have more packs than a process has descriptors or mappings, and
// all of them stay open. So a ".pack" file that is open for reading gives up its
// descriptor once it is mapped, if it is small or descriptors are scarce. And
// when mappings are scarce, Map reads a small read-only file into memory instead.
func (b *Budget) FS(fsys vfs.FS) vfs.FS { return countedFS{fsys, b} }

func outOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

func outOfMappings(err error) bool { return errors.Is(err, syscall.ENOMEM) }

type countedFS struct {
	vfs.FS
	budget *Budget
}

func (c countedFS) Unwrap() vfs.FS             { return c.FS }
func (c countedFS) Rewrap(inner vfs.FS) vfs.FS { return countedFS{inner, c.budget} }

func (c countedFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	var f vfs.File
	err := c.budget.retry(outOfDescriptors, func() (err error) {
		f, err = c.FS.OpenFile(name, flag, perm)
		return err
	})
	if err != nil {
		return nil, err
	}
	c.budget.descriptors.Add(1)
	counted := &countedFile{File: f, budget: c.budget, readOnly: flag == os.O_RDONLY}
	if counted.readOnly && strings.HasSuffix(name, ".pack") {
		return &packFile{countedFile: counted}, nil
	}
	return counted, nil
}

func (c countedFS) ReadDir(name string) (entries []fs.DirEntry, err error) {
	err = c.budget.retry(outOfDescriptors, func() (err error) {
		entries, err = c.FS.ReadDir(name)
		return err
	})
	return entries, err
}

// SyncDir can be repeated, because it is refused before it has synced anything.
func (c countedFS) SyncDir(name string) error {
	return c.budget.retry(outOfDescriptors, func() error { return c.FS.SyncDir(name) })
}

type countedFile struct {
	vfs.File
	budget   *Budget
	readOnly bool
	closed   atomic.Bool
}

func (f *countedFile) Close() error {
	if !f.closed.Swap(true) {
		f.budget.descriptors.Add(-1)
	}
	return f.File.Close()
}

func (f *countedFile) Map(size int64) ([]byte, func() error, error) {
	b := f.budget
	if f.readOnly && size <= maxCopied && b.mappings.Load() >= b.limits.Mappings/4 {
		return f.copyInMemory(size)
	}
	var data []byte
	var unmap func() error
	err := b.retry(outOfMappings, func() (err error) {
		data, unmap, err = f.File.Map(size)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	b.mappings.Add(1)
	return data, sync.OnceValue(func() error {
		b.mappings.Add(-1)
		return unmap()
	}), nil
}

func (f *countedFile) copyInMemory(size int64) ([]byte, func() error, error) {
	data := make([]byte, size)
	if n, err := f.ReadAt(data, 0); n < len(data) {
		return nil, nil, &fs.PathError{Op: "read", Path: f.Name(), Err: err}
	}
	return data, func() error { return nil }, nil
}
