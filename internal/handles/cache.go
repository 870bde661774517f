// Package handles keeps repositories open between requests, without using up the
// descriptors and mappings that a process may have.
//
// A [Cache] counts the users of each open value. When the last one leaves, the
// value becomes idle and stays open for the next request. A [Budget] counts the
// files and mappings that are opened through its file system. The Cache closes
// its least recently used idle value when there are too many of them, when the
// Budget is exceeded, or when the system refuses to open another file.
package handles

import (
	"container/list"
	"errors"
	"sync"
)

// Cache holds every value that is in use, and a bounded number that are not.
type Cache[K comparable, V any] struct {
	maxIdle    int
	budget     *Budget
	closeValue func(V) error

	mu      sync.Mutex
	handles map[K]*Handle[K, V] // Nil once closed.
	idle    list.List           // Least recently used first.
}

// Handle is an open value. Each call that returns it is one use, which ends with
// one call of Release or Retire.
type Handle[K comparable, V any] struct {
	Value V

	key   K
	cache *Cache[K, V]
	users int
	place *list.Element // In the idle list, or nil.
}

// NewCache returns a Cache that keeps at most maxIdle values idle, and fewer if
// the budget is small. It calls closeValue without holding a lock. Only
// [Cache.Close] passes that function's errors on. A budget serves one Cache.
func NewCache[K comparable, V any](budget *Budget, maxIdle int, closeValue func(V) error) *Cache[K, V] {
	c := &Cache[K, V]{
		maxIdle: min(maxIdle, budget.maxIdle()), budget: budget, closeValue: closeValue,
		handles: map[K]*Handle[K, V]{},
	}
	budget.closeIdle = c.CloseOldest
	return c
}

// Use returns the open value for a key, or nil if there is none.
func (c *Cache[K, V]) Use(key K) *Handle[K, V] {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.use(key)
}

func (c *Cache[K, V]) use(key K) *Handle[K, V] {
	h := c.handles[key]
	if h == nil {
		return nil
	}
	if h.place != nil {
		c.idle.Remove(h.place)
		h.place = nil
	}
	h.users++
	return h
}

// Add takes over a value that the caller has just opened, and starts a use of it.
// If another caller added one for the key first, Add closes the new value and
// returns the other. If the Cache is closed, Add closes the value and returns nil.
func (c *Cache[K, V]) Add(key K, value V) *Handle[K, V] {
	fresh := &Handle[K, V]{Value: value, key: key, cache: c}
	c.mu.Lock()
	if c.handles != nil && c.handles[key] == nil {
		c.handles[key] = fresh
	}
	h := c.use(key)
	c.mu.Unlock()
	if h != fresh {
		_ = c.closeValue(value)
	}
	return h
}

// Drop closes the value for a key, if there is one, once it is not in use.
func (c *Cache[K, V]) Drop(key K) {
	if h := c.Use(key); h != nil {
		h.Retire()
	}
}

// Retire ends a use of a value that is out of date. Nobody gets it again, and it
// closes when its other users are done.
func (h *Handle[K, V]) Retire() {
	c := h.cache
	c.mu.Lock()
	if c.handles[h.key] == h {
		delete(c.handles, h.key)
	}
	c.mu.Unlock()
	h.Release()
}

// Release ends a use.
func (h *Handle[K, V]) Release() {
	c := h.cache
	c.mu.Lock()
	h.users--
	unused, retired := h.users == 0, c.handles[h.key] != h
	if unused && !retired {
		h.place = c.idle.PushBack(h)
	}
	c.mu.Unlock()

	if unused && retired {
		_ = c.closeValue(h.Value)
	}
	for c.crowded() && c.CloseOldest() {
	}
}

func (c *Cache[K, V]) crowded() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.idle.Len() > c.maxIdle || c.budget.exceeded()
}

// CloseOldest closes the value that has been idle longest, and reports whether
// there was one.
func (c *Cache[K, V]) CloseOldest() bool {
	h := c.takeOldest()
	if h == nil {
		return false
	}
	_ = c.closeValue(h.Value)
	return true
}

func (c *Cache[K, V]) takeOldest() *Handle[K, V] {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle.Len() == 0 {
		return nil
	}
	h := c.idle.Remove(c.idle.Front()).(*Handle[K, V])
	delete(c.handles, h.key)
	return h
}

// Close closes the idle values now, and the others when they are released.
func (c *Cache[K, V]) Close() (err error) {
	c.mu.Lock()
	c.handles = nil
	c.mu.Unlock()
	for h := c.takeOldest(); h != nil; h = c.takeOldest() {
		err = errors.Join(err, c.closeValue(h.Value))
	}
	return err
}
