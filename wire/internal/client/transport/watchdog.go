package transport

import (
	"context"
	"fmt"
	"io"
	"os"
	"sync"
	"time"
)

// A watchdog ends its context when a wait for the remote sees no byte move for
// too long. Time that we spend on our own work does not count.
type watchdog struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	limit  time.Duration

	mu      sync.Mutex
	timer   *time.Timer
	waiting bool
}

func newWatchdog(ctx context.Context, limit time.Duration) *watchdog {
	w := &watchdog{limit: limit}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	// The timer is made stopped. setWaiting starts it, with the real limit.
	w.timer = time.AfterFunc(time.Hour, func() {
		w.cancel(fmt.Errorf("the remote sent nothing for %v: %w", limit, os.ErrDeadlineExceeded))
	})
	w.timer.Stop()
	return w
}

// wait runs something that blocks until the remote acts or the context ends.
// In the second case the error says why it ended.
func (w *watchdog) wait(block func() error) error {
	w.setWaiting(true)
	err := block()
	w.setWaiting(false)
	if err != nil && w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	return err
}

func (w *watchdog) read(r io.Reader, p []byte) (n int, err error) {
	err = w.wait(func() error {
		n, err = r.Read(p)
		return err
	})
	return n, err
}

// setWaiting starts the timer afresh, or stops it.
func (w *watchdog) setWaiting(waiting bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = waiting && w.limit > 0
	if w.waiting {
		w.timer.Reset(w.limit)
	} else {
		w.timer.Stop()
	}
}

// outgoing returns a reader of a request, from its start. Each read restarts the
// timer, because a remote that takes more of the request is alive.
func (w *watchdog) outgoing(request *io.SectionReader) io.Reader {
	r := io.NewSectionReader(request, 0, request.Size())
	return readerFunc(func(p []byte) (int, error) {
		w.mu.Lock()
		if w.waiting {
			w.timer.Reset(w.limit)
		}
		w.mu.Unlock()
		return r.Read(p)
	})
}

type readerFunc func(p []byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
