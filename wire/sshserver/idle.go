package sshserver

import (
	"sync"
	"time"
)

// idleTimer calls a function once a connection has run no command for a while. Each
// command pauses it.
type idleTimer struct {
	mu      sync.Mutex
	timeout time.Duration
	timer   *time.Timer
	pauses  int
}

func newIdleTimer(timeout time.Duration, expire func()) *idleTimer {
	return &idleTimer{timeout: timeout, timer: time.AfterFunc(timeout, expire)}
}

// pause stops the timer until a matching resume.
func (t *idleTimer) pause() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pauses++
	t.timer.Stop()
}

// resume undoes one pause. After the last one, the timeout starts afresh.
func (t *idleTimer) resume() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pauses--
	t.restartUnlessPaused()
}

// shorten lowers the timeout, and starts it afresh.
func (t *idleTimer) shorten(timeout time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.timeout = min(t.timeout, timeout)
	t.restartUnlessPaused()
}

func (t *idleTimer) restartUnlessPaused() {
	if t.pauses == 0 {
		t.timer.Reset(t.timeout)
	}
}
