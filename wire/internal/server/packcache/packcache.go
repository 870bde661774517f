// Package packcache lets identical fetches share one computation.
//
// The first request for a key builds the reply in memory, at the speed of the
// server and not of its client, while the others wait. Each then sends it at
// its own pace. A reply that outgrows its share of the budget goes straight to
// the first client instead, and the others build their own.
package packcache

import (
	"container/list"
	"context"
	"errors"
	"io"
	"sync"
)

const (
	share     = 4   // One reply takes at most 1/share of the budget.
	entryCost = 512 // What an entry costs besides its chunks.
	minChunk  = 4 << 10
	maxChunk  = 1 << 20
)

var errAbandoned = errors.New("the shared reply was abandoned")

// Header is what a client is told before the pack.
type Header interface{ Size() int64 }

// Sink takes a reply: Begin once, and then the pack.
type Sink[H Header] interface {
	Begin(H) error
	io.Writer
}

// Cache holds replies within a budget, which also covers those that are being
// built or sent.
type Cache[K comparable, H Header] struct {
	budget int64

	mu      sync.Mutex
	entries map[K]*entry[K, H]
	idle    list.List // Entries without users, least recently used first.
	used    int64
}

type entry[K comparable, H Header] struct {
	key    K
	cancel context.CancelFunc // Stops the build.

	// The builder owns these until it closes ready.
	ready   chan struct{}
	header  H
	chunks  [][]byte
	spilled bool // The reply did not fit.
	err     error

	// Cache.mu guards these.
	cost  int64
	users int
	place *list.Element
}

// New returns a Cache of at most budget bytes.
func New[K comparable, H Header](budget int64) *Cache[K, H] {
	return &Cache[K, H]{budget: budget, entries: map[K]*entry[K, H]{}}
}

// Serve sends the reply for key to out, and reports whether another request
// built it. If build is called, that is on this goroutine, and it goes on after
// ctx ends for as long as another request waits for it.
func (c *Cache[K, H]) Serve(ctx context.Context, key K, out Sink[H], build func(context.Context, Sink[H]) error) (shared bool, err error) {
	e, buildCtx := c.join(ctx, key)
	switch {
	case e == nil:
		return false, build(ctx, out)
	case buildCtx != nil:
		return false, c.lead(ctx, buildCtx, e, out, build)
	}
	leave := sync.OnceFunc(func() { c.leave(e) })
	defer leave()
	select {
	case <-ctx.Done():
		return false, context.Cause(ctx)
	case <-e.ready:
	}
	switch {
	case e.spilled:
		leave()
		return false, build(ctx, out)
	case e.err != nil:
		return false, e.err
	}
	return true, e.replay(out)
}

// join returns the entry for key, or nil if there is no room for one. If the
// entry is new, it also returns the context to build it in.
func (c *Cache[K, H]) join(ctx context.Context, key K) (e *entry[K, H], buildCtx context.Context) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e = c.entries[key]
	if e == nil {
		e = &entry[K, H]{key: key, ready: make(chan struct{})}
		if !c.charge(e, entryCost) {
			return nil, nil
		}
		buildCtx, e.cancel = context.WithCancel(context.WithoutCancel(ctx))
		c.entries[key] = e
	}
	if e.place != nil {
		c.idle.Remove(e.place)
		e.place = nil
	}
	e.users++
	return e, buildCtx
}

// lead builds a new entry for all who wait, and then sends it to its own client.
func (c *Cache[K, H]) lead(ctx, buildCtx context.Context, e *entry[K, H], out Sink[H], build func(context.Context, Sink[H]) error) error {
	leave := sync.OnceFunc(func() { c.leave(e) })
	defer leave()
	defer context.AfterFunc(ctx, leave)()

	rec := &recorder[K, H]{cache: c, entry: e, out: out}
	defer rec.finish(errAbandoned) // If build panics.
	err := build(buildCtx, rec)
	rec.finish(err)
	if err != nil || e.spilled {
		return err
	}
	return e.replay(out)
}

// leave ends a use. After the last one a finished entry becomes idle, and an
// unfinished one is cancelled.
func (c *Cache[K, H]) leave(e *entry[K, H]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.users--
	if e.users > 0 {
		return
	}
	e.cancel()
	select {
	case <-e.ready:
		if c.entries[e.key] == e {
			e.place = c.idle.PushBack(e)
			return
		}
	default:
	}
	c.forget(e)
	c.refund(e, e.cost)
}

// charge adds n to an entry's cost if idle entries can make room. The caller holds mu.
func (c *Cache[K, H]) charge(e *entry[K, H], n int64) bool {
	for c.used+n > c.budget {
		if c.idle.Len() == 0 {
			return false
		}
		oldest := c.idle.Remove(c.idle.Front()).(*entry[K, H])
		c.forget(oldest)
		c.refund(oldest, oldest.cost)
	}
	c.used, e.cost = c.used+n, e.cost+n
	return true
}

func (c *Cache[K, H]) refund(e *entry[K, H], n int64) { c.used, e.cost = c.used-n, e.cost-n }

// forget makes the next request for the key start afresh. The caller holds mu.
func (c *Cache[K, H]) forget(e *entry[K, H]) {
	if c.entries[e.key] == e {
		delete(c.entries, e.key)
	}
}

func (e *entry[K, H]) replay(out Sink[H]) error {
	if err := out.Begin(e.header); err != nil {
		return err
	}
	for _, chunk := range e.chunks {
		if _, err := out.Write(chunk); err != nil {
			return err
		}
	}
	return nil
}
