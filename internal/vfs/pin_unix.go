//go:build unix

package vfs

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// holdDir opens a directory of the real file system. It returns nil for another
// file system, and for a directory that we may enter but not read.
func holdDir(fsys FS, path string) (*os.File, error) {
	if _, real := fsys.(OS); !real {
		return nil, nil
	}
	handle, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, fs.ErrPermission) {
		return nil, nil
	}
	return handle, err
}

// throughHandle runs do against the open directory, wherever that is by now. If
// the directory is not held open, do does not run.
func (d *pinnedDir) throughHandle(fsys FS, do func(changer) error) (held bool, err error) {
	system, real := fsys.(OS)
	if !real || d.handle == nil {
		return false, nil
	}
	conn, closed := d.handle.SyscallConn()
	if closed != nil {
		return false, nil
	}
	// Control keeps the descriptor valid, even if the handle is closed meanwhile.
	closed = conn.Control(func(fd uintptr) {
		err = do(openDir{fd: int(fd), path: d.path, sharing: system.sharing})
	})
	return closed == nil, err
}

// openDir makes changes as [OS] does, but resolves the names below path from a
// descriptor. An [os.Root] would not do: it refuses a symbolic link that leads
// outside, and "objects" may be one.
type openDir struct {
	fd      int
	path    string
	sharing Sharing
}

// locate returns the two arguments that name a file in a call such as openat.
func (d openDir) locate(name string) (fd int, relative string) {
	if relative, inside := cutDir(name, d.path); inside {
		return d.fd, relative
	}
	return unix.AT_FDCWD, name
}

// call makes a system call for one file, again if a signal interrupts it.
func (d openDir) call(op, name string, syscall func(fd int, relative string) error) error {
	for {
		err := syscall(d.locate(name))
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EINTR) {
			return &fs.PathError{Op: op, Path: name, Err: err}
		}
	}
}

func (d openDir) open(name string, flag int, perm fs.FileMode) (*os.File, error) {
	var opened int
	err := d.call("open", name, func(fd int, relative string) (err error) {
		// O_NONBLOCK keeps a FIFO from hanging us.
		opened, err = unix.Openat(fd, relative, flag|unix.O_CLOEXEC|unix.O_NONBLOCK, uint32(perm.Perm()))
		return err
	})
	if err != nil {
		return nil, err
	}
	_ = unix.SetNonblock(opened, false) // Only so that package os does not try to poll the file.
	return os.NewFile(uintptr(opened), name), nil
}

func (d openDir) OpenFile(name string, flag int, perm fs.FileMode) (File, error) {
	f, err := d.open(name, flag, perm)
	if err != nil {
		return nil, err
	}
	if err := d.sharing.applyToOpened(f, flag, perm); err != nil {
		return nil, errors.Join(err, f.Close(), d.Remove(name))
	}
	return &osFile{File: f}, nil
}

func (d openDir) Mkdir(name string, perm fs.FileMode) error {
	err := d.call("mkdir", name, func(fd int, relative string) error {
		return unix.Mkdirat(fd, relative, uint32(perm.Perm()))
	})
	if err != nil || d.sharing.Mode == 0 {
		return err
	}
	dir, err := d.open(name, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(d.sharing.apply(dir), dir.Close())
}

func (d openDir) Remove(name string) error {
	return d.call("remove", name, func(fd int, relative string) error {
		asFile := unix.Unlinkat(fd, relative, 0)
		if asFile == nil {
			return nil
		}
		asDir := unix.Unlinkat(fd, relative, unix.AT_REMOVEDIR)
		if errors.Is(asDir, unix.ENOTDIR) {
			return asFile
		}
		return asDir
	})
}

func (d openDir) Rename(oldName, newName string) error {
	oldFD, oldRelative := d.locate(oldName)
	return d.call("rename "+oldName, newName, func(fd int, relative string) error {
		// Like package os, never replace a directory, even an empty one.
		var target unix.Stat_t
		err := unix.Fstatat(fd, relative, &target, unix.AT_SYMLINK_NOFOLLOW)
		if err == nil && target.Mode&unix.S_IFMT == unix.S_IFDIR {
			return unix.EEXIST
		}
		return unix.Renameat(oldFD, oldRelative, fd, relative)
	})
}

func (d openDir) Link(oldName, newName string) error {
	oldFD, oldRelative := d.locate(oldName)
	return d.call("link "+oldName, newName, func(fd int, relative string) error {
		return unix.Linkat(oldFD, oldRelative, fd, relative, 0)
	})
}

func (d openDir) Chtimes(name string, modified time.Time) error {
	err := d.call("chtimes", name, func(fd int, relative string) error {
		at, err := unix.TimeToTimespec(modified)
		if err != nil {
			return err
		}
		return unix.UtimesNanoAt(fd, relative, []unix.Timespec{at, at}, 0)
	})
	if !errors.Is(err, fs.ErrPermission) || !isNow(modified) {
		return err
	}
	// Setting the present time takes only the right to write: see touch.
	return d.call("chtimes", name, func(fd int, relative string) error {
		return unix.UtimesNanoAt(fd, relative, nil, 0)
	})
}

func (d openDir) SyncDir(name string) error {
	dir, err := d.open(name, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
