// Package repolock keeps maintenance from deleting what a writer is counting on,
// across processes. Its files are empty: only their advisory locks matter, and
// those end with their holder.
//
// A writer shares the lock on "writers" from the moment it finds that objects
// exist until a ref names them. Maintenance takes it alone for its last look at
// the roots and the deletion that follows. Meanwhile it holds "turnstile",
// which new writers must pass, or overlapping pushes would starve it.
package repolock

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// patience bounds how long new writers queue behind one that is slow.
const patience = 2 * time.Second

// ErrWriters means that a write was still going on when patience ran out.
var ErrWriters = errors.New("a push or commit is still in progress")

// Locks are the lock files of one repository.
type Locks struct {
	FS  vfs.FS
	Dir string
}

// heldKey marks a context whose caller holds the writers lock already.
type heldKey string

// Enter admits a writer until it calls leave. Under a context from [Locks.Inside] it
// passes at once, so that it does not queue behind a Drain that waits for its caller.
func (l Locks) Enter(ctx context.Context) (leave func(), err error) {
	if ctx.Value(heldKey(l.Dir)) != nil {
		return func() {}, nil
	}
	turn, err := l.lock(ctx, "turnstile", false)
	if err != nil {
		return nil, err
	}
	defer turn.Close()
	f, err := l.lock(ctx, "writers", false)
	if err != nil {
		return nil, err
	}
	return func() { _ = f.Close() }, nil
}

// Inside returns ctx for a caller that has entered and not left.
func (l Locks) Inside(ctx context.Context) context.Context {
	return context.WithValue(ctx, heldKey(l.Dir), true)
}

// Drain waits for the writers to leave, and keeps new ones out until reopen.
func (l Locks) Drain(ctx context.Context) (reopen func(), err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, ErrWriters)
	defer cancel()
	turn, err := l.lock(ctx, "turnstile", true)
	if err != nil {
		return nil, err
	}
	defer turn.Close()
	f, err := l.lock(ctx, "writers", true)
	if err != nil {
		return nil, err
	}
	return func() { _ = f.Close() }, nil
}

func (l Locks) lock(ctx context.Context, name string, exclusive bool) (vfs.File, error) {
	f, err := l.open(name)
	if err != nil {
		return nil, err
	}
	if err := vfs.Lock(ctx, f, exclusive); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func (l Locks) open(name string) (vfs.File, error) {
	path := filepath.Join(l.Dir, name)
	f, err := l.FS.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	switch {
	case errors.Is(err, os.ErrPermission): // Another user made it. Only NFS needs more to lock it.
		if f, again := vfs.Open(l.FS, path); again == nil {
			return f, nil
		}
	case vfs.Absent(err):
		if err = vfs.MkdirAll(l.FS, l.Dir); err == nil {
			return l.FS.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
		}
	}
	return f, err
}
