// Package lockfile speaks git's locking protocol: whoever creates NAME.lock may
// replace NAME.
//
// The holder writes the new content to a third file with [Stage], and renames it
// over NAME with [Install]. Then it removes NAME.lock.
//
// Nothing shows whether the owner of one of git's lock files is alive, so those
// are always respected. Our lock files differ in two ways. They are read-only,
// and git's never are. And their owner holds an advisory lock on them, which ends
// with its process. So a read-only lock file without an advisory lock was left by
// a dead process or a power cut, and whoever meets it removes it. Only a process
// that holds the advisory lock ever removes one of our lock files.
//
// Git does make the locks of a commit-graph read-only, so this package must not
// be used for those.
package lockfile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"syscall"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Suffix ends the name of every file that this package creates.
const Suffix = ".lock"

// ErrLocked means that someone else held a lock for the whole wait.
var ErrLocked = errors.New("locked by another writer")

// errHolderAlive is ErrLocked when the holder is known to be running.
var errHolderAlive = fmt.Errorf("%w", ErrLocked)

// Lock is the right to replace one file. It is not safe for concurrent use.
type Lock struct {
	fsys vfs.FS
	path string
	set  *Set
}

// Acquire locks path, whose directory must exist. It waits as [Retry] does.
func Acquire(ctx context.Context, fsys vfs.FS, path string, wait time.Duration) (*Lock, error) {
	l := &Lock{fsys: fsys, path: path, set: NewSet(fsys)}
	if err := l.set.Add(ctx, path, wait); err != nil {
		return nil, err
	}
	return l, nil
}

// Commit durably replaces the file with data, and releases the lock even if it
// fails.
func (l *Lock) Commit(data []byte) error {
	defer l.Release()
	if len(l.set.names) == 0 {
		return fmt.Errorf("%s%s: already released", l.path, Suffix)
	}
	return Replace(l.fsys, l.path, Bytes(data))
}

// Release gives up the lock. It may be called again, and after Commit.
func (l *Lock) Release() { l.set.Release() }

// Set holds any number of locks with few descriptors, as hard links to one
// file. It is not safe for concurrent use.
type Set struct {
	fsys  vfs.FS
	names []string
	files []vfs.File
}

// NewSet returns a set that holds no lock yet.
func NewSet(fsys vfs.FS) *Set { return &Set{fsys: fsys} }

// Add locks path, as [Acquire] does.
func (s *Set) Add(ctx context.Context, path string, wait time.Duration) error {
	name := path + Suffix
	return Retry(ctx, wait, func() error {
		for {
			err := s.create(name)
			if err == nil {
				s.names = append(s.names, name)
				return nil
			}
			if !errors.Is(err, fs.ErrExist) {
				return err
			}
			if err := removeDead(s.fsys, name); err != nil {
				return err
			}
		}
	})
}

// Holds reports whether the lock of path is one of the set's. That can be so for a
// path that was never added, if the file system ignores letter case.
func (s *Set) Holds(path string) (bool, error) {
	named, err := s.fsys.Lstat(path + Suffix)
	if vfs.Absent(err) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	for _, f := range s.files {
		held, err := f.Stat()
		if err != nil {
			return false, err
		}
		if vfs.SameFile(held, named) {
			return true, nil
		}
	}
	return false, nil
}

// create makes a lock file and takes its advisory lock. If someone else has it, the
// error matches [fs.ErrExist].
func (s *Set) create(name string) error {
	if n := len(s.files); n > 0 {
		err := s.fsys.Link(s.files[n-1].Name(), name)
		if err == nil || errors.Is(err, fs.ErrExist) {
			return err
		}
		// The file system has no hard links, or that file has too many.
	}
	f, err := s.fsys.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	// Until it is claimed the file looks dead, and someone may remove it.
	if err := claim(s.fsys, f, name, true); err != nil {
		_ = f.Close()
		if vfs.Absent(err) || errors.Is(err, errHolderAlive) {
			return fs.ErrExist
		}
		return err
	}
	s.files = append(s.files, f)
	return nil
}

// Release gives up every lock. A lock file that it cannot remove blocks git, but
// gitkeel takes it over like a dead process's.
func (s *Set) Release() {
	for _, name := range s.names {
		_ = vfs.RemoveOwn(s.fsys, name)
	}
	for _, f := range s.files {
		_ = f.Close()
	}
	s.names, s.files = nil, nil
}

// claim takes f's advisory lock, and confirms that f is still the file at name.
func claim(fsys vfs.FS, f vfs.File, name string, exclusive bool) error {
	ok, err := f.TryLock(exclusive)
	if err != nil {
		return err
	}
	if !ok {
		return fmt.Errorf("%s: %w", name, errHolderAlive)
	}
	held, err := f.Stat()
	if err != nil {
		return err
	}
	named, err := fsys.Lstat(name)
	if err == nil && !vfs.SameFile(held, named) {
		return fmt.Errorf("%s: %w", name, errHolderAlive)
	}
	return err
}

// removeDead returns nil if the lock file is gone, or was dead and is now gone.
func removeDead(fsys vfs.FS, name string) (err error) {
	defer func() {
		if vfs.Absent(err) {
			err = nil
		}
	}()
	// requireOurs passes a Stat's error on, and fails for a lock file of git's.
	requireOurs := func(info fs.FileInfo, err error) error {
		if err == nil && (!info.Mode().IsRegular() || info.Mode()&0o222 != 0) {
			return fmt.Errorf("%s: %w; if no git is running, remove the file", name, ErrLocked)
		}
		return err
	}
	if err := requireOurs(fsys.Lstat(name)); err != nil {
		return err
	}
	f, err := vfs.Open(fsys, name)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%s: %w, run by another user", name, ErrLocked)
	}
	if err != nil {
		return err
	}
	defer f.Close()
	if err := requireOurs(f.Stat()); err != nil {
		return err
	}
	err = claim(fsys, f, name, true)
	if errors.Is(err, syscall.EBADF) {
		return removeDeadOnNFS(fsys, f, name)
	}
	if err != nil {
		return err
	}
	return fsys.Remove(name)
}

// Retry calls try until it returns something other than [ErrLocked], or wait
// has passed. A running gitkeel is sure to let go, so Retry waits ten times as long
// for a lock that one holds.
func Retry(ctx context.Context, wait time.Duration, try func() error) error {
	const longestPause = 8 * time.Millisecond
	for pause := 250 * time.Microsecond; ; pause = min(2*pause, longestPause) {
		if err := ctx.Err(); err != nil {
			return err
		}
		err := try()
		if wait <= 0 || !errors.Is(err, ErrLocked) {
			return err
		}
		slept := pause/2 + rand.N(pause)
		time.Sleep(slept)
		if errors.Is(err, errHolderAlive) {
			slept /= 10
		}
		wait -= slept
	}
}
