package repolock

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// ErrBusy means that other maintenance is running.
var ErrBusy = errors.New("the repository is already being maintained")

// Git's gc.pid holds "PID HOST", and git trusts it for twelve hours. gitkeel adds
// a second line, which git does not read. Whoever gets the lock on "maintenance"
// knows that a file with that line is stale, even if its PID is in use again.
const (
	ourPIDSuffix = "\ngitkeel\n"
	pidLife      = 12 * time.Hour
)

// Maintain makes the caller the only maintainer until it calls done. It keeps
// out "git gc" with pidFile, and "git maintenance" by locking tasks.
func (l Locks) Maintain(ctx context.Context, pidFile, tasks string) (done func(), err error) {
	release, err := l.exclude(ctx, pidFile)
	if err != nil {
		return nil, err
	}
	// Git holds this for a moment after each push or commit, to see if work is due.
	lock, err := lockfile.Acquire(ctx, l.FS, tasks, patience)
	if err == nil {
		return func() { lock.Release(); release() }, nil
	}
	if errors.Is(err, lockfile.ErrLocked) {
		if info, e := l.FS.Stat(tasks + lockfile.Suffix); e == nil && time.Since(info.ModTime()) > pidLife {
			return release, nil // Its owner died, and it keeps git out all the same.
		}
		err = fmt.Errorf("%w: %v", ErrBusy, err)
	}
	release()
	return nil, err
}

// exclude keeps out any other gc, ours or git's. It does not wait.
func (l Locks) exclude(ctx context.Context, pidFile string) (done func(), err error) {
	f, err := l.open("maintenance")
	if err != nil {
		return nil, err
	}
	ok, err := f.TryLock(true)
	switch {
	case ok:
		err = l.writePIDFile(ctx, pidFile)
	case err == nil:
		err = ErrBusy
	}
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	return func() {
		_ = l.FS.Remove(pidFile) // If it stays, it is stale.
		_ = f.Close()
	}, nil
}

// writePIDFile writes gc.pid, unless it names a git gc that may be running.
func (l Locks) writePIDFile(ctx context.Context, pidFile string) error {
	lock, err := lockfile.Acquire(ctx, l.FS, pidFile, 0)
	if errors.Is(err, lockfile.ErrLocked) {
		return fmt.Errorf("%w: %v", ErrBusy, err)
	}
	if err != nil {
		return err
	}
	defer lock.Release()
	here, err := os.Hostname()
	if err != nil {
		here = "unknown" // As git says.
	}
	if err := l.checkNoGitGC(pidFile, here); err != nil {
		return err
	}
	return lock.Commit(fmt.Appendf(nil, "%d %s%s", os.Getpid(), here, ourPIDSuffix))
}

// checkNoGitGC fails if git's gc may be running.
func (l Locks) checkNoGitGC(pidFile, here string) error {
	var data []byte
	info, err := l.FS.Stat(pidFile)
	if err == nil {
		data, err = vfs.ReadFile(l.FS, pidFile)
	}
	if vfs.Absent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	pid, host := 0, ""
	n, _ := fmt.Sscanf(string(data), "%d %s", &pid, &host)
	fromGit := n == 2 && !bytes.HasSuffix(data, []byte(ourPIDSuffix))
	if !fromGit || time.Since(info.ModTime()) > pidLife || host == here && !alive(pid) {
		return nil
	}
	return fmt.Errorf("%w: %s names git gc, process %d on %s", ErrBusy, pidFile, pid, host)
}

func alive(pid int) bool {
	p, err := os.FindProcess(pid)
	if err != nil || pid <= 0 {
		return false
	}
	defer p.Release() //nolint:errcheck // It only frees a handle.
	return !errors.Is(p.Signal(syscall.Signal(0)), os.ErrProcessDone)
}
