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
	cacheOverhead    = 112 // Of an item and its place in the map.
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
	mu    sync.Mutex
	room  int64
	limit int64
	items map[cacheKey]*cacheItem
	ring  cacheItem // Its next is the most recently used.
}

type cacheItem struct {
	prev, next *cacheItem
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
		s.room, s.limit = bytes/n, bytes/n
		s.ring.prev, s.ring.next = &s.ring, &s.ring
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
	item.linkAfter(&s.ring)
	return item.typ, item.data, true
}

// put keeps data, which nobody may change afterwards.
func (c *Cache) put(key cacheKey, typ object.Type, data []byte) {
	s, cost := c.shard(key), cacheCost(data)
	s.mu.Lock()
	defer s.mu.Unlock()
	if cost > s.limit || s.items[key] != nil {
		return
	}
	var item *cacheItem
	for s.room -= cost; s.room < 0; s.room += cacheCost(item.data) {
		item = s.ring.prev
		item.unlink()
		delete(s.items, item.key)
	}
	if item == nil {
		item = new(cacheItem)
	}
	if s.items == nil {
		s.items = map[cacheKey]*cacheItem{}
	}
	item.key, item.typ, item.data = key, typ, data
	item.linkAfter(&s.ring)
	s.items[key] = item
}

func cacheCost(data []byte) int64 { return int64(cap(data)) + cacheOverhead }

func (i *cacheItem) unlink() { i.prev.next, i.next.prev = i.next, i.prev }

func (i *cacheItem) linkAfter(head *cacheItem) {
	i.prev, i.next = head, head.next
	i.prev.next, i.next.prev = i, i
}
