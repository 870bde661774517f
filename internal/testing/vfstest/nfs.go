package vfstest

import (
	"io/fs"
	"os"
	"syscall"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// NFSLocks is a file system with NFS's rule for advisory locks: an exclusive lock
// needs a file that is open for writing, and a shared lock one open for reading.
type NFSLocks struct{ vfs.FS }

// OpenFile implements [vfs.FS].
func (n NFSLocks) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := n.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return nfsFile{File: f, readable: flag&os.O_WRONLY == 0, writable: flag&(os.O_WRONLY|os.O_RDWR) != 0}, nil
}

type nfsFile struct {
	vfs.File
	readable, writable bool
}

func (f nfsFile) TryLock(exclusive bool) (bool, error) {
	if exclusive && !f.writable || !exclusive && !f.readable {
		return false, &fs.PathError{Op: "lock", Path: f.Name(), Err: syscall.EBADF}
	}
	return f.File.TryLock(exclusive)
}
