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
)

// Cache keeps rebuilt objects, which are the bases of others, within a budget
// of bytes. Any number of packs and repositories may share one.
type Cache struct {
	packs  atomic.Uint64
	shards []cacheShard // A power of two.
}

type cacheKey struct {
	pack uint64
	slot int64 // An object's position, or the complement of a block's number.
}

type cacheShard struct {
	mu          sync.Mutex
	limit       int64
	items       map[cacheKey]*cacheItem
	kept, trial cacheRing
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

// shard needs no hash function, because positions follow ids.
func (c *Cache) shard(key cacheKey) *cacheShard {
	return &c.shards[(key.pack+uint64(key.slot))&uint64(len(c.shards)-1)]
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
	var item *cacheItem // One that was evicted, to be used again.
	ring, trialLimit := &s.kept, s.limit/trialShare
	if onTrial && cost <= trialLimit/2 {
		for ring = &s.trial; ring.cost+cost > trialLimit; {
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
