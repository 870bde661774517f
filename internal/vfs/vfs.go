// Package vfs is the seam that all file access passes, so that a repository
// can live in memory and tests can count, fail or forget any call.
//
// [FS] is the interface. [OS] is the real file system and [Mem] one in memory.
// Others wrap one of these: [Pinned] keeps changes away from a directory that has
// taken the place of an open repository. The functions in files.go build durable
// steps from the interface's calls, such as [WriteFile] and [MkdirAll]. Code that
// reads mapped files runs under [Guard].
//
// Internal code takes a file system as an argument. Public types get theirs through
// a [Slot], which keeps this package out of the public API.
package vfs

import (
	"errors"
	"io"
	"io/fs"
	"syscall"
	"time"
)

// FS is a file system. Its methods behave as those of package os do.
type FS interface {
	OpenFile(name string, flag int, perm fs.FileMode) (File, error)
	Stat(name string) (fs.FileInfo, error)
	Lstat(name string) (fs.FileInfo, error)
	ReadDir(name string) ([]fs.DirEntry, error)
	Mkdir(name string, perm fs.FileMode) error
	Remove(name string) error
	Rename(oldName, newName string) error
	Link(oldName, newName string) error
	Readlink(name string) (string, error)
	Chtimes(name string, modified time.Time) error

	// RealPath returns the absolute name of a file, without symbolic links.
	RealPath(name string) (string, error)

	// SyncDir makes a directory's entries durable. Until then, a power cut
	// may undo any create, rename or remove in it.
	SyncDir(name string) error
}

// File is an open file. The methods it shares with [os.File] behave the same.
type File interface {
	io.ReadWriteCloser
	io.ReaderAt
	io.WriterAt
	Name() string
	Stat() (fs.FileInfo, error)
	Sync() error
	Truncate(size int64) error

	// Map returns the first size bytes, read-only. They outlive the File and
	// last until unmap. Touch them only under [Guard].
	Map(size int64) (data []byte, unmap func() error, err error)

	// TryLock takes an advisory lock without waiting, and reports whether it
	// got it. The lock ends when the File is closed or the process dies. Two
	// Files of one process exclude each other too.
	//
	// On NFS an exclusive lock needs a File that is open for writing, and a
	// shared lock one that is open for reading. Otherwise the error is EBADF.
	TryLock(exclusive bool) (bool, error)
}

// Absent reports whether err says that nothing is at a path, which includes
// a parent that is a file.
func Absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
