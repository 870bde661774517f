// Package autogc runs gc in the repositories that pushes leave in need of one.
//
// A server reports each push to a [Collector], which starts a goroutine to watch
// that repository unless one is watching already. The watcher runs gc if
// receive.autogc allows it and the repository needs it. It checks again if another
// push has come in the meantime, and otherwise ends. Watchers take turns, so that
// only one gc runs at a time.
package autogc

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/storage"
)

// pauseAfterFailure keeps a gc that cannot succeed from running after every push.
const pauseAfterFailure = 10 * time.Minute

// Collector runs gc in the background, in one repository at a time.
type Collector struct {
	ctx     context.Context
	stop    context.CancelFunc
	turn    chan struct{} // Holds a value while a gc runs.
	running sync.WaitGroup

	mu sync.Mutex
	// pushedAgain has an entry for the git directory of each watched repository.
	// The value says whether a push has come since the watcher's last check began.
	pushedAgain map[string]bool
}

// NewCollector returns a Collector whose work has the values of ctx, and lasts until Close.
func NewCollector(ctx context.Context) *Collector {
	c := &Collector{turn: make(chan struct{}, 1), pushedAgain: map[string]bool{}}
	c.ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	return c
}

// Pushed has gc run in the background if the repository needs one. It calls release
// once it has no more use for repo, which may be before or after it returns.
func (c *Collector) Pushed(repo *storage.Repository, release func()) {
	c.mu.Lock()
	_, watched := c.pushedAgain[repo.Dir()]
	start := !watched && c.ctx.Err() == nil
	c.pushedAgain[repo.Dir()] = watched
	if start {
		c.running.Go(func() { c.watch(repo, release) })
	}
	c.mu.Unlock()
	if !start {
		release()
	}
}

func (c *Collector) watch(repo *storage.Repository, release func()) {
	err := c.collect(repo)
	for err == nil && c.continueWatch(repo.Dir()) {
		err = c.collect(repo)
	}
	release()
	if err == nil || c.ctx.Err() != nil {
		return
	}
	repo.Logger().WarnContext(c.ctx, "background gc failed", "path", repo.Dir(), "error", err)
	// The repository still counts as watched, so pushes start no gc during the pause.
	select {
	case <-c.ctx.Done():
	case <-time.After(pauseAfterFailure):
		c.endWatch(repo.Dir())
	}
}

// continueWatch reports whether a push has come since the last check. If none has,
// it ends the watch under the same lock, so that the next push starts a new one.
func (c *Collector) continueWatch(dir string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pushedAgain[dir] {
		c.pushedAgain[dir] = false
		return true
	}
	delete(c.pushedAgain, dir)
	return false
}

func (c *Collector) endWatch(dir string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pushedAgain, dir)
}

// collect runs gc if the repository allows and needs it. That another process is
// maintaining the repository is no failure.
func (c *Collector) collect(repo *storage.Repository) error {
	config, err := repo.Config(c.ctx)
	if err != nil {
		return err
	}
	if on, err := config.Bool("receive.autogc", true); err != nil || !on {
		return err
	}
	if due, err := repo.NeedsGC(c.ctx); err != nil || !due {
		return err
	}
	select {
	case <-c.ctx.Done():
		return c.ctx.Err()
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	}
	if _, err := repo.GC(c.ctx, nil); !errors.Is(err, storage.ErrBusy) {
		return err
	}
	return nil
}

// Close interrupts any gc, and waits for it.
func (c *Collector) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.running.Wait()
}
