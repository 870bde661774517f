// Package autogc runs gc in the repositories that pushes leave in need of one.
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
	turn    chan struct{}
	running sync.WaitGroup

	mu sync.Mutex
	// By git directory, those with a goroutine, and whether a push came since it last looked.
	again map[string]bool
}

// NewCollector returns a Collector whose work has the values of ctx, and lasts until Close.
func NewCollector(ctx context.Context) *Collector {
	c := &Collector{turn: make(chan struct{}, 1), again: map[string]bool{}}
	c.ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	return c
}

// Pushed runs gc in the repository if it needs one, and then calls release. It does not wait.
func (c *Collector) Pushed(repo *storage.Repository, release func()) {
	c.mu.Lock()
	_, watched := c.again[repo.Dir()]
	start := !watched && c.ctx.Err() == nil
	if c.again[repo.Dir()] = watched; start {
		c.running.Go(func() { c.watch(repo, release) })
	}
	c.mu.Unlock()
	if !start {
		release()
	}
}

func (c *Collector) watch(repo *storage.Repository, release func()) {
	err := c.collect(repo)
	for err == nil && c.another(repo.Dir(), true) {
		err = c.collect(repo)
	}
	if release(); err == nil || c.ctx.Err() != nil {
		return
	}
	repo.Logger().WarnContext(c.ctx, "background gc failed", "path", repo.Dir(), "error", err)
	select {
	case <-c.ctx.Done():
	case <-time.After(pauseAfterFailure):
		c.another(repo.Dir(), false)
	}
}

// another reports whether to look at a repository again, and else ends the watch.
func (c *Collector) another(dir string, willing bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if willing && c.again[dir] {
		c.again[dir] = false
		return true
	}
	delete(c.again, dir)
	return false
}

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
