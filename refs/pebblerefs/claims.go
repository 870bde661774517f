package pebblerefs

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// claims supplies what Pebble lacks. It has no compare-and-swap, so writers of
// the same names take turns here, in order of arrival. And it shows a batch to
// readers before the sync has ended, so they wait here for what they may have seen.
type claims struct {
	mu     sync.Mutex
	queues map[string][]*claim // By namespace. Replaced, never changed.
}

// claim is one writer's hold on some names.
type claim struct {
	owner      *claims
	namespace  string
	names      []string // Sorted. Nil stands for all.
	committing atomic.Bool
	failed     bool // The commit failed. Others read it once done is closed.
	done       chan struct{}
}

// acquire waits for the earlier claims that conflict with these names.
func (cs *claims) acquire(ctx context.Context, namespace string, names []string) (*claim, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c := &claim{owner: cs, namespace: namespace, names: names, done: make(chan struct{})}
	cs.mu.Lock()
	if cs.queues == nil {
		cs.queues = map[string][]*claim{}
	}
	earlier := cs.queues[namespace]
	cs.queues[namespace] = append(slices.Clip(earlier), c)
	cs.mu.Unlock()
	for _, other := range earlier {
		if !c.conflicts(other) {
			continue
		}
		if err := other.wait(ctx); err != nil {
			c.release()
			return nil, err
		}
	}
	return c, nil
}

func (c *claim) release() {
	cs := c.owner
	cs.mu.Lock()
	defer cs.mu.Unlock()
	close(c.done)
	if queue := cs.queues[c.namespace]; len(queue) == 1 {
		delete(cs.queues, c.namespace)
	} else {
		cs.queues[c.namespace] = slices.DeleteFunc(slices.Clone(queue), func(other *claim) bool { return other == c })
	}
}

// committing returns the commits in progress that a read, just made, may have seen.
func (cs *claims) committing(namespace string, concerns func(*claim) bool) []*claim {
	cs.mu.Lock()
	queue := cs.queues[namespace]
	cs.mu.Unlock()
	var commits []*claim
	for _, c := range queue {
		if c.committing.Load() && concerns(c) {
			commits = append(commits, c)
		}
	}
	return commits
}

// awaitCommits waits for commits to end, and reports whether all became durable.
func awaitCommits(ctx context.Context, commits []*claim) (durable bool, err error) {
	for _, c := range commits {
		if err := c.wait(ctx); err != nil {
			return false, err
		}
		if c.failed {
			return false, nil
		}
	}
	return true, nil
}

func (c *claim) wait(ctx context.Context) error {
	select {
	case <-c.done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *claim) has(name string) bool {
	_, found := slices.BinarySearch(c.names, name)
	return found || c.names == nil
}

func (c *claim) hasPrefix(prefix string) bool {
	i, _ := slices.BinarySearch(c.names, prefix)
	return c.names == nil || i < len(c.names) && strings.HasPrefix(c.names[i], prefix)
}

// conflicts reports whether a name of one claim is the same as, or a directory
// of, a name of the other.
func (c *claim) conflicts(other *claim) bool {
	if len(c.names) > len(other.names) {
		c, other = other, c
	}
	for _, name := range c.names {
		if other.has(name) || other.hasPrefix(name+"/") {
			return true
		}
		for dir := range layout.Parents(name) {
			if other.has(dir) {
				return true
			}
		}
	}
	return c.names == nil
}
