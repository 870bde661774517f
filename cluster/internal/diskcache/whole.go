package diskcache

import (
	"bytes"
	"context"
	"io/fs"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
)

// wholeFile is an object that is all here: mapped from the disk, or else in
// memory. It holds no descriptor.
type wholeFile struct {
	object Object
	free   func() error // Gives data back.

	mu     sync.RWMutex
	data   []byte
	closed bool
}

// Whole downloads what is missing of an object, even if that takes the cache
// over its limit, and opens it. If the disk has no room, the object is in memory
// for as long as it is open.
func (c *Cache) Whole(ctx context.Context, o Object) (pack.File, error) {
	e := c.acquire(o)
	if e == nil {
		return c.downloadToMemory(ctx, o)
	}
	defer c.release(e)
	f := &rangedFile{cache: c, entry: e, object: o, needsAll: true}
	for n := range o.chunks() {
		unstored, err := f.awaitChunk(ctx, n)
		if err != nil {
			return nil, err
		}
		if int64(len(unstored)) == o.Size {
			return c.holdInMemory(o, unstored), nil
		}
		if unstored != nil {
			return c.downloadToMemory(ctx, o)
		}
	}
	if mapped := c.mapWhole(e, o); mapped != nil {
		return mapped, nil
	}
	return c.downloadToMemory(ctx, o)
}

// mapWhole maps an acquired entry that has all its chunks, and gives it one more
// pin. It returns nil if the system refuses.
func (c *Cache) mapWhole(e *entry, o Object) *wholeFile {
	data, unmap, err := e.file.Map(o.Size)
	if err != nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e.pins++
	return &wholeFile{object: o, data: data, free: func() error {
		defer c.unpin(e)
		return unmap()
	}}
}

func (c *Cache) downloadToMemory(ctx context.Context, o Object) (pack.File, error) {
	var data []byte
	err := c.fetchChunks(ctx, o, 0, o.chunks(), func(_ int, chunk []byte) bool {
		if data == nil { // The first chunk's checksum has vouched for the object.
			data = make([]byte, 0, o.Size)
		}
		data = append(data, chunk...)
		return true
	})
	if err != nil {
		return nil, err
	}
	return c.holdInMemory(o, data), nil
}

func (c *Cache) holdInMemory(o Object, data []byte) *wholeFile {
	c.countInMemory(o.Size)
	c.closeExcess()
	return &wholeFile{object: o, data: data, free: func() error {
		c.countInMemory(-o.Size)
		return nil
	}}
}

func (f *wholeFile) Size() int64 { return f.object.Size }

func (f *wholeFile) ReadAt(p []byte, offset int64) (n int, err error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.closed {
		return 0, fs.ErrClosed
	}
	defer vfs.Guard().Recover(&err, f.object.Key)
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

func (f *wholeFile) Map() ([]byte, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.closed {
		return nil, fs.ErrClosed
	}
	return f.data, nil
}

// Close lets the cache evict the object.
func (f *wholeFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil
	}
	f.closed = true
	f.data = nil
	return f.free()
}
