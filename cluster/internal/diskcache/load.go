package diskcache

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire"
)

const (
	maxAhead = 64               // Chunks in one ranged request.
	maxStall = 30 * time.Second // For one chunk to arrive.
)

// flight is the loading of one chunk. If it ends with neither data nor an error,
// the chunk is on disk or must be asked for again.
type flight struct {
	chunk int
	done  chan struct{}
	data  []byte // If there was no room for it.
	err   error
}

// await returns nil once a chunk is on disk, or else the chunk.
func (f *File) await(ctx context.Context, n int) ([]byte, error) {
	if last := f.spill.Load(); last != nil && last.chunk == n {
		return last.data, nil
	}
	for {
		fl, filled := f.join(n)
		if fl == nil {
			if filled && !f.whole {
				f.filled()
			}
			return nil, nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-fl.done:
		}
		if fl.err != nil {
			return nil, fl.err
		} else if fl.data != nil && !f.whole {
			f.spill.Store(fl)
			return fl.data, nil
		}
	}
}

// join returns a chunk's flight, which it may start, or nil if it is on disk.
func (f *File) join(n int) (_ *flight, filled bool) {
	c, e := f.cache, f.entry
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.have[n] || e.flights[n] != nil {
		return e.flights[n], e.missing == 0
	} else if c.ctx.Err() != nil {
		fl := &flight{done: make(chan struct{}), err: fmt.Errorf("%s: %w", f.object.Key, fs.ErrClosed)}
		close(fl.done)
		return fl, false
	}
	// A reader that has come a long way in order is likely to go as far again.
	ahead := 1
	for ahead < min(n, maxAhead) && e.have[n-ahead] && e.have[n-ahead-1] {
		ahead++
	}
	end := n
	for ; end < len(e.have) && (f.whole || end < n+ahead) && !e.have[end] && e.flights[end] == nil; end++ {
		e.flights[end] = &flight{chunk: end, done: make(chan struct{})}
	}
	e.users++
	whole := f.whole
	c.loading.Go(func() {
		defer c.release(e)
		f.load(n, end, whole)
	})
	return e.flights[n], false
}

// load ends the flights of some chunks. Only the first gets an error: a reader
// of a later one asks again, which resumes a download that broke off.
func (f *File) load(first, end int, must bool) {
	c, e, n := f.cache, f.entry, first
	_, length := f.object.span(first, 1)
	buf := make([]byte, length)
	for ; n < end && e.inherited && f.onDisk(n, buf); n++ {
		c.settle(e, n, true, nil, nil)
	}
	var err error
	if n < end {
		n, err = f.download(n, end, buf, must)
	}
	for ; n < end; n++ {
		if n != first {
			err = nil
		}
		c.settle(e, n, false, nil, err)
	}
}

func (f *File) onDisk(n int, buf []byte) bool {
	offset, length := f.object.span(n, 1)
	read, _ := f.entry.file.ReadAt(buf[:length], offset)
	return int64(read) == length && f.object.matches(n, buf[:length])
}

// download settles chunks from n on, and returns the first that it has not.
func (f *File) download(n, end int, buf []byte, must bool) (int, error) {
	c, e, o := f.cache, f.entry, f.object
	offset, length := o.span(n, end-n)
	room := c.reserve(e, o, length, must)
	if !room {
		end = n + 1
		offset, length = o.span(n, 1)
	}
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	stall := time.AfterFunc(maxStall, cancel)
	defer stall.Stop()
	body, err := c.Fetch(ctx, o.Key, offset, length)
	if err != nil {
		return n, err
	}
	defer body.Close()
	for ; n < end; n++ {
		offset, length := o.span(n, 1)
		chunk := buf[:length]
		if _, err := io.ReadFull(body, chunk); err != nil {
			return n, fmt.Errorf("%w: download %s: %v", wire.ErrUnavailable, o.Key, err)
		} else if !o.matches(n, chunk) {
			return n, fmt.Errorf("%s: %w: the bytes from offset %d have the wrong checksum", o.Key, object.ErrCorrupt, offset)
		}
		if stall.Reset(maxStall); room {
			_, err = e.file.WriteAt(chunk, offset)
		}
		if err != nil && must {
			return n, err
		} else if err != nil || !room {
			c.settle(e, n, false, chunk, nil) // A full disk does not stop a read.
			return n + 1, nil
		}
		c.settle(e, n, true, nil, nil)
	}
	return n, nil
}

// settle records what became of a chunk, and ends its flight.
func (c *Cache) settle(e *entry, n int, onDisk bool, data []byte, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if onDisk && !e.have[n] {
		e.have[n] = true
		e.missing--
	}
	if fl := e.flights[n]; fl != nil {
		fl.data, fl.err = data, err
		close(fl.done)
		delete(e.flights, n)
	}
}
