// Package packcache lets identical fetches share one computation.
//
// The first request for a key builds the reply in memory, at the speed of the
// server and not of its client, while the others wait. Each then sends it at
// its own pace. The reply stays for later requests until its memory is needed.
//
// A reply that outgrows its share of the budget "spills": it goes straight to the
// first client instead, and the other requests build their own.
package packcache

import (
	"container/list"
	"context"
	"errors"
	"io"
	"sync"
)

const (
	maxShare  = 4   // One reply takes at most 1/maxShare of the budget.
	entryCost = 512 // The bytes that an entry costs besides its header and chunks.

	// A reply is held in chunks that grow with it, within these sizes.
	minChunk = 4 << 10
	maxChunk = 1 << 20
)

var errAbandoned = errors.New("the shared reply was abandoned")

// Header is what a client is told before the pack. Size is its cost in bytes.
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
	used    int64     // The sum of the entries' costs.
}

// entry is one reply.
type entry[K comparable, H Header] struct {
	key         K
	cancelBuild context.CancelFunc

	// The builder owns these until it closes ready.
	ready   chan struct{}
	header  H
	chunks  [][]byte
	spilled bool // The reply did not fit.
	err     error

	// Cache.mu guards these.
	cost        int64         // The bytes of the budget that the entry holds.
	users       int           // The requests that build it, wait for it or send it.
	idleElement *list.Element // Its place in Cache.idle, if it has no users.
}

// New returns a Cache of at most budget bytes.
func New[K comparable, H Header](budget int64) *Cache[K, H] {
	return &Cache[K, H]{budget: budget, entries: map[K]*entry[K, H]{}}
}

// Serve sends the reply for key to out, and reports whether another request
// built it. If Serve has to call build, it does so on this goroutine. That build
// goes on after ctx ends, for as long as another request waits for it.
func (c *Cache[K, H]) Serve(ctx context.Context, key K, out Sink[H], build func(context.Context, Sink[H]) error) (shared bool, err error) {
	e, buildCtx := c.join(ctx, key)
	if e == nil {
		return false, build(ctx, out)
	}
	if buildCtx != nil {
		return false, c.buildAndSend(ctx, buildCtx, e, out, build)
	}

	// Another request has built the reply, or is building it.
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

// join makes the caller a user of the entry for key. It returns nil if there is no
// room for an entry. If the entry is new, the caller must build it, and join also
// returns the context for that.
func (c *Cache[K, H]) join(ctx context.Context, key K) (e *entry[K, H], buildCtx context.Context) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e = c.entries[key]
	if e == nil {
		e = &entry[K, H]{key: key, ready: make(chan struct{})}
		if !c.charge(e, entryCost) {
			return nil, nil
		}
		buildCtx, e.cancelBuild = context.WithCancel(context.WithoutCancel(ctx))
		c.entries[key] = e
	}
	if e.idleElement != nil {
		c.idle.Remove(e.idleElement)
		e.idleElement = nil
	}
	e.users++
	return e, buildCtx
}

// buildAndSend builds a new entry for all who wait, and then sends it to its own client.
func (c *Cache[K, H]) buildAndSend(ctx, buildCtx context.Context, e *entry[K, H], out Sink[H], build func(context.Context, Sink[H]) error) error {
	leave := sync.OnceFunc(func() { c.leave(e) })
	defer leave()
	// If this client goes away, it stops being a user while build still runs. The
	// build is then cancelled when the last of the waiting requests leaves.
	cancelLeave := context.AfterFunc(ctx, leave)
	defer cancelLeave()

	rec := &recorder[K, H]{cache: c, entry: e, out: out}
	defer rec.finish(errAbandoned) // This has an effect only if build panics.
	err := build(buildCtx, rec)
	rec.finish(err)
	if err != nil {
		return err
	}
	if e.spilled {
		return nil // The recorder has passed all of it on to out.
	}
	return e.replay(out)
}

// leave undoes join. When its last user leaves, a finished entry becomes idle, and
// an unfinished one is cancelled.
func (c *Cache[K, H]) leave(e *entry[K, H]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.users--
	if e.users > 0 {
		return
	}
	e.cancelBuild()
	select {
	case <-e.ready:
		if c.entries[e.key] == e {
			e.idleElement = c.idle.PushBack(e)
			return
		}
	default:
	}
	c.forget(e)
	c.refund(e, e.cost)
}

// charge adds n bytes to an entry's cost, and evicts idle entries to make room. It
// reports false if that does not make enough. The caller holds mu.
func (c *Cache[K, H]) charge(e *entry[K, H], n int64) bool {
	for c.used+n > c.budget {
		if c.idle.Len() == 0 {
			return false
		}
		oldest := c.idle.Remove(c.idle.Front()).(*entry[K, H])
		c.forget(oldest)
		c.refund(oldest, oldest.cost)
	}
	c.used += n
	e.cost += n
	return true
}

// refund gives n bytes of an entry's cost back to the budget. The caller holds mu.
func (c *Cache[K, H]) refund(e *entry[K, H], n int64) {
	c.used -= n
	e.cost -= n
}

// forget makes the next request for the key start afresh. The caller holds mu.
func (c *Cache[K, H]) forget(e *entry[K, H]) {
	if c.entries[e.key] == e {
		delete(c.entries, e.key)
	}
}

// replay sends what the entry holds.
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
