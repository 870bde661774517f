package diskcache

import (
	"path/filepath"
	"time"

	"github.com/gitkeel/gitkeel/internal/diskspace"
)

const (
	// Beyond these, the cache has idle Files closed. Those that are being read
	// may take more.
	maxDescriptors = 64
	maxInMemory    = 64 << 20

	// yieldWhenFull is what the cache gives back when a write of its own finds the
	// disk full, which a quota can cause while the disk seems to have room.
	yieldWhenFull = 64 << 20

	watchInterval = 10 * time.Second
)

// reserve makes room for more bytes of a file, and reports whether it could. With
// mayExceed it goes over the limit if it must, but never into the disk's reserve.
func (c *Cache) reserve(e *entry, o Object, bytes int64, mayExceed bool) bool {
	if !mayExceed && bytes > c.Limit {
		return false
	}
	if !c.makeDiskRoom(bytes) {
		return false
	}
	for !c.charge(e, o, bytes, false) {
		if !c.CloseIdle() {
			return c.charge(e, o, bytes, mayExceed)
		}
	}
	return true
}

// charge counts more bytes of a file against the limit, evicting idle files for
// them, and reports whether it did. With force it does so even if they do not fit.
func (c *Cache) charge(e *entry, o Object, bytes int64, force bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	more := max(0, min(bytes, o.Size-e.charged))
	fits := c.evictToLimit(more)
	if !fits && more > 0 && !force {
		return false
	}
	c.used += more
	e.charged += more
	return true
}

// evictToLimit removes idle files until more bytes fit in the limit, and reports
// whether they do. The caller holds the mutex.
func (c *Cache) evictToLimit(more int64) bool {
	for c.used+more > c.Limit && c.idle.Len() > 0 {
		c.remove(c.idle.Front().Value.(*entry))
	}
	return c.used+more <= c.Limit
}

// remove deletes an idle entry. The caller holds the mutex.
func (c *Cache) remove(e *entry) {
	_ = c.fs.Remove(filepath.Join(c.dir, e.name)) // What stays, the next process finds.
	c.idle.Remove(e.place)
	delete(c.entries, e.name)
	c.used -= e.charged
}

// CouldHold reports whether the disk would have room for so many bytes, besides
// its reserve, if all else in the cache were evicted.
func (c *Cache) CouldHold(bytes int64) bool {
	return bytes <= diskspace.Spare(c.fs, c.dir)+c.usedBytes()
}

func (c *Cache) usedBytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.used
}

// makeDiskRoom evicts until the disk has room for more bytes besides its
// reserve, and reports whether it has. If they could never fit, it only
// restores the reserve.
func (c *Cache) makeDiskRoom(bytes int64) bool {
	for {
		spare := diskspace.Spare(c.fs, c.dir)
		if spare >= bytes {
			return true
		}
		shortage := bytes - spare
		if shortage > c.usedBytes() {
			c.Yield(c.dir, -spare)
			return false
		}
		if !c.Yield(c.dir, shortage) {
			return false
		}
	}
}

// watchDisk gives space back when others fill the disk while the cache is not growing.
func (c *Cache) watchDisk() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(watchInterval):
			c.makeDiskRoom(0)
		}
	}
}

// Yield is a [diskspace.Yield]. It evicts so many bytes, or else all that is not
// being read, and reports whether it evicted anything.
func (c *Cache) Yield(_ string, bytes int64) bool {
	var freed int64
	for freed < bytes {
		size, ok := c.evictOldest()
		freed += size
		if !ok && (c.usedBytes() == 0 || !c.CloseIdle()) {
			break
		}
	}
	return freed > 0
}

// evictOldest removes one idle file, if there is one, and returns its charge.
func (c *Cache) evictOldest() (size int64, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.idle.Len() == 0 {
		return 0, false
	}
	e := c.idle.Front().Value.(*entry)
	c.remove(e)
	return e.charged, true
}

// retryIfFull runs one of the cache's own writes. If that finds the disk full,
// it gives space back and runs it once more.
func (c *Cache) retryIfFull(write func() error) error {
	err := write()
	if diskspace.IsFull(err) && c.Yield(c.dir, yieldWhenFull) {
		return write()
	}
	return err
}

// closeExcess has idle Files closed while too many descriptors or too much
// memory are in use.
func (c *Cache) closeExcess() {
	for c.hasExcess() {
		if !c.CloseIdle() {
			return
		}
	}
}

func (c *Cache) hasExcess() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.descriptors > maxDescriptors || c.inMemory > maxInMemory
}

func (c *Cache) countInMemory(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.inMemory += bytes
}
