// Package lockfile speaks git's locking protocol: whoever creates NAME.lock may
// replace NAME.
//
// Git cannot tell whether a lock's owner is alive, so its locks are always
// respected. Ours say so: they have no write permission, which git's always
// have, and their owner holds an advisory lock on them. One that nobody holds
// was left by a dead process or a power cut, and whoever meets it removes it.
// A lock of ours is only ever removed by the holder of its advisory lock.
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

// errLive is ErrLocked when the holder is known to be running.
var errLive = fmt.Errorf("%w", ErrLocked)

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
			} else if !errors.Is(err, fs.ErrExist) {
				return err
			} else if err := removeDead(s.fsys, name); err != nil {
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
		if vfs.Absent(err) || errors.Is(err, errLive) {
			return fs.ErrExist
		}
		return err
	}
	s.files = append(s.files, f)
	return nil
}

// Release gives up every lock. One that it cannot remove is dead, and blocks
// only git.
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
	if ok, err := f.TryLock(exclusive); err != nil {
		return err
	} else if !ok {
		return fmt.Errorf("%s: %w", name, errLive)
	}
	held, err := f.Stat()
	if err != nil {
		return err
	}
	named, err := fsys.Lstat(name)
	if err == nil && !vfs.SameFile(held, named) {
		return fmt.Errorf("%s: %w", name, errLive)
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
	isOurs := func(info fs.FileInfo, err error) error {
		if err == nil && (!info.Mode().IsRegular() || info.Mode()&0o222 != 0) {
			return fmt.Errorf("%s: %w; if no git is running, remove the file", name, ErrLocked)
		}
		return err
	}
	if err := isOurs(fsys.Lstat(name)); err != nil {
		return err
	}
	f, err := vfs.Open(fsys, name)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%s: %w, run by another user", name, ErrLocked)
	} else if err != nil {
		return err
	}
	defer f.Close()
	if err := isOurs(f.Stat()); err != nil {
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
// has passed. A running gitkeel is sure to let go, so time spent behind one
// counts for a tenth.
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
		if errors.Is(err, errLive) {
			slept /= 10
		}
		wait -= slept
	}
}
