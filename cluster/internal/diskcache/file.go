package diskcache

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
)

// File is an open object. It is a pack.File.
type File struct {
	cache  *Cache
	entry  *entry
	object Object

	whole  bool   // All of it was on disk when it was opened.
	filled func() // Or else this is called by each read that finds that it is by now.
	spill  atomic.Pointer[flight]

	mu     sync.Mutex
	data   []byte
	unmap  func() error
	closed bool
}

// Whole downloads what is missing of an object, even if that takes the cache
// over its limit, and opens it.
func (c *Cache) Whole(ctx context.Context, o Object) (*File, error) {
	e, err := c.use(o)
	if err != nil {
		return nil, err
	}
	f := &File{cache: c, entry: e, object: o, whole: true}
	for n := range o.chunks() {
		if _, err := f.await(ctx, n); err != nil {
			c.release(e)
			return nil, err
		}
	}
	return f, nil
}

// Ranged opens an object that is downloaded as it is read. It can be mapped only
// if all of it is here already. If that comes to be so later, reads call filled.
func (c *Cache) Ranged(o Object, filled func()) (*File, error) {
	e, err := c.use(o)
	if err != nil {
		return nil, err
	}
	f := &File{cache: c, entry: e, object: o, filled: filled}
	f.whole = f.allOnDisk()
	return f, nil
}

func (f *File) allOnDisk() bool {
	c, e := f.cache, f.entry
	c.mu.Lock()
	whole, may := e.missing == 0, e.inherited && e.charged >= f.object.Size
	c.mu.Unlock()
	if whole || !may {
		return whole
	}
	buf := make([]byte, chunkSize)
	for n := range f.object.chunks() {
		if !f.onDisk(n, buf) {
			return false
		}
		c.settle(e, n, true, nil, nil)
	}
	return true
}

// Size returns the length of the object.
func (f *File) Size() int64 { return f.object.Size }

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	for n < len(p) && err == nil {
		at := offset + int64(n)
		if at >= f.object.Size {
			return n, io.EOF
		}
		var read int
		read, err = f.readSome(p[n:][:min(int64(len(p)-n), f.object.Size-at)], at)
		n += read
	}
	return n, err
}

func (f *File) readSome(p []byte, at int64) (int, error) {
	if !f.whole {
		n, skip := int(at/chunkSize), at%chunkSize
		chunk, err := f.await(f.cache.ctx, n)
		if err != nil {
			return 0, err
		} else if chunk != nil {
			return copy(p, chunk[skip:]), nil
		}
		p = p[:min(int64(len(p)), chunkSize-skip)]
	}
	return f.entry.file.ReadAt(p, at)
}

// Map returns the whole content, which is valid until Close.
func (f *File) Map() (_ []byte, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, fs.ErrClosed
	} else if !f.whole {
		return nil, errors.ErrUnsupported
	} else if f.unmap == nil {
		f.data, f.unmap, err = f.entry.file.Map(f.object.Size)
	}
	return f.data, err
}

// Close lets the cache evict the object.
func (f *File) Close() (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil
	} else if f.closed = true; f.unmap != nil {
		err = f.unmap()
	}
	f.cache.release(f.entry)
	return err
}
