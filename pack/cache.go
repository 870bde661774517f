package pack

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/object"
)

const (
	defaultCacheSize = 96 << 20
	minShardSize     = 4 << 20
	maxShards        = 64
	cacheOverhead    = 144 // Of an item and its place in the map.

	// A walk of history needs most objects only briefly. So what it makes for the
	// first time is on trial, in one part in trialShare of the cache. The walk then
	// flushes nothing, and reuses a little memory instead of touching a lot.
	trialShare = 8

	// A shard removes the items of closed packs by looking at all its items. It does
	// that so seldom that it looks at no more than this many for each put.
	sweepPerPut = 4
)

// Cache keeps rebuilt objects, which are the bases of others, within a budget
// of bytes. Any number of packs and repositories may share one.
type Cache struct {
	opened atomic.Uint64 // How many packs have been opened.
	closed atomic.Uint64 // How many have been closed.
	shards []cacheShard  // A power of two.
	search searchMemory  // See BuildOptions.Cache.
}

// cacheOwner stands for a pack, without keeping it in memory.
type cacheOwner struct {
	serial uint64
	closed atomic.Bool
}

type cacheKey struct {
	pack *cacheOwner
	slot int64 // An object's position, or the complement of a block's number.
}

type cacheShard struct {
	mu          sync.Mutex
	limit       int64
	items       map[cacheKey]*cacheItem
	kept, trial cacheRing

	puts  int    // Since the last sweep.
	swept uint64 // How many packs had been closed by then.
}

type cacheRing struct {
	head cacheItem // Its next is the most recently used.
	cost int64
}

type cacheItem struct {
	prev, next *cacheItem
	ring       *cacheRing
	key        cacheKey
	data       []byte
	typ        object.Type
}

// NewCache returns a cache that holds at most the given number of bytes.
func NewCache(bytes int64) *Cache {
	n := int64(1) << (bits.Len64(uint64(min(max(bytes/minShardSize, 1), maxShards))) - 1)
	c := &Cache{shards: make([]cacheShard, n)}
	for i := range c.shards {
		s := &c.shards[i]
		s.limit = bytes / n
		for _, head := range []*cacheItem{&s.kept.head, &s.trial.head} {
			head.prev, head.next = head, head
		}
	}
	return c
}

func (c *Cache) join() *cacheOwner { return &cacheOwner{serial: c.opened.Add(1)} }

// leave gives up a pack's items, which later puts remove. Left to age, they
// would grow with every repack until they filled the budget.
func (c *Cache) leave(o *cacheOwner) {
	o.closed.Store(true)
	c.closed.Add(1)
}

// shard needs no hash function, because positions follow ids.
func (c *Cache) shard(key cacheKey) *cacheShard {
	return &c.shards[(key.pack.serial+uint64(key.slot))&uint64(len(c.shards)-1)]
}

func (c *Cache) get(key cacheKey) (object.Type, []byte, bool) {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	item := s.items[key]
	if item == nil {
		return 0, nil, false
	}
	item.unlink()
	item.link(item.ring)
	return item.typ, item.data, true
}

// put keeps data, which nobody may change afterwards.
func (c *Cache) put(key cacheKey, typ object.Type, data []byte, onTrial bool) {
	s, cost := c.shard(key), cacheCost(data)
	s.mu.Lock()
	defer s.mu.Unlock()
	if cost > s.limit || s.items[key] != nil {
		return
	}
	s.puts++
	if closed := c.closed.Load(); closed != s.swept && s.puts*sweepPerPut >= len(s.items) {
		s.sweep(closed)
	}
	var item *cacheItem // One that was evicted, to be used again.
	ring, trialLimit := &s.kept, s.limit/trialShare
	if onTrial && cost <= trialLimit/2 {
		ring = &s.trial
		for ring.cost+cost > trialLimit {
			item = s.evict(ring)
		}
	}
	for s.kept.cost+s.trial.cost+cost > s.limit {
		if s.kept.cost > 0 {
			item = s.evict(&s.kept)
		} else {
			item = s.evict(&s.trial)
		}
	}
	if item == nil {
		item = new(cacheItem)
	}
	if s.items == nil {
		s.items = map[cacheKey]*cacheItem{}
	}
	item.key, item.typ, item.data = key, typ, data
	item.link(ring)
	s.items[key] = item
}

func (s *cacheShard) sweep(closed uint64) {
	s.puts, s.swept = 0, closed
	for key, item := range s.items {
		if key.pack.closed.Load() {
			item.unlink()
			delete(s.items, key)
		}
	}
}

func (s *cacheShard) evict(ring *cacheRing) *cacheItem {
	item := ring.head.prev
	item.unlink()
	delete(s.items, item.key)
	return item
}

// cacheCost includes the eighth by which the allocator may round a size up.
func cacheCost(data []byte) int64 { return int64(cap(data)+cap(data)/8) + cacheOverhead }

func (i *cacheItem) unlink() {
	i.prev.next, i.next.prev = i.next, i.prev
	i.ring.cost -= cacheCost(i.data)
}

func (i *cacheItem) link(ring *cacheRing) {
	i.ring, i.prev, i.next = ring, &ring.head, ring.head.next
	i.prev.next, i.next.prev = i, i
	ring.cost += cacheCost(i.data)
}
