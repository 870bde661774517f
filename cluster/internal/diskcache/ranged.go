package diskcache

import (
	"errors"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/pack"
)

// rangedFile is an object that is downloaded as it is read.
type rangedFile struct {
	cache  *Cache
	entry  *entry // Nil if the disk has no file for it.
	object Object

	needsAll     bool                      // It is being downloaded for [Cache.Whole].
	adviseReopen func()                    // See [Cache.Ranged]. Nil with needsAll.
	lastUnstored atomic.Pointer[chunkLoad] // The latest chunk that found no room on disk.

	mu     sync.RWMutex // Keeps Close from taking the descriptor from under a read.
	closed bool
}

// Ranged opens an object that is downloaded as it is read. It can be mapped only
// if all of it is here already. Reads call adviseReopen when opening it again
// would give a faster File: one that can be mapped, or one that can use the disk.
func (c *Cache) Ranged(o Object, adviseReopen func()) pack.File {
	e := c.acquire(o)
	f := &rangedFile{cache: c, entry: e, object: o, adviseReopen: adviseReopen}
	if e != nil && f.allOnDisk() {
		if mapped := c.mapWhole(e, o); mapped != nil {
			c.release(e)
			return mapped
		}
	}
	c.closeExcess()
	return f
}

// allOnDisk reports whether every chunk is on disk. It checks those that an
// earlier process left, if they could be all.
func (f *rangedFile) allOnDisk() bool {
	c, e := f.cache, f.entry
	c.mu.Lock()
	complete := e.missing == 0
	mayBeComplete := e.unchecked && e.charged >= f.object.Size
	c.mu.Unlock()
	if complete || !mayBeComplete {
		return complete
	}
	buf := make([]byte, chunkSize)
	for n := range f.object.chunks() {
		if !f.checkOnDisk(n, buf) {
			return false
		}
	}
	return true
}

func (f *rangedFile) Size() int64 { return f.object.Size }

func (f *rangedFile) ReadAt(p []byte, offset int64) (int, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.closed {
		return 0, fs.ErrClosed
	}
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	done := 0
	for done < len(p) {
		n, err := f.readWithinChunk(p[done:], offset+int64(done))
		done += n
		if err != nil {
			return done, err
		}
	}
	return done, nil
}

// readWithinChunk fills p, but stops at the end of the chunk that offset is in.
func (f *rangedFile) readWithinChunk(p []byte, offset int64) (int, error) {
	if offset >= f.object.Size {
		return 0, io.EOF
	}
	n := int(offset / chunkSize)
	start, length := f.object.span(n, 1)
	unstored, err := f.awaitChunk(f.cache.ctx, n)
	if err != nil {
		return 0, err
	}
	if unstored != nil {
		return copy(p, unstored[offset-start:]), nil
	}
	return f.entry.file.ReadAt(p[:min(int64(len(p)), start+length-offset)], offset)
}

func (f *rangedFile) Map() ([]byte, error) { return nil, errors.ErrUnsupported }

// Close lets the cache evict the object.
func (f *rangedFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.closed && f.entry != nil {
		f.cache.release(f.entry)
	}
	f.closed = true
	return nil
}
