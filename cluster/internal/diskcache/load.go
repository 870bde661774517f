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

// chunkLoad is the loading of one chunk, which any number of readers wait for.
// If it ends with neither data nor an error, the chunk is on disk or must be
// asked for again.
type chunkLoad struct {
	chunk int
	done  chan struct{}
	data  []byte // The chunk, if there was no room for it on disk.
	err   error
}

// awaitChunk returns once chunk n is on disk. If it cannot be stored there, it
// returns the chunk's content.
func (f *rangedFile) awaitChunk(ctx context.Context, n int) (unstored []byte, err error) {
	if last := f.lastUnstored.Load(); last != nil && last.chunk == n {
		return last.data, nil
	}
	if f.entry == nil {
		return f.fetchWithoutDisk(ctx, n)
	}
	for {
		load, complete := f.joinLoad(n)
		if load == nil {
			if complete && !f.needsAll {
				f.adviseReopen()
			}
			return nil, nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-load.done:
		}
		if load.err != nil {
			return nil, load.err
		}
		if load.data != nil {
			f.lastUnstored.Store(load)
			return load.data, nil
		}
	}
}

// fetchWithoutDisk downloads a chunk of an object that has no file.
func (f *rangedFile) fetchWithoutDisk(ctx context.Context, n int) ([]byte, error) {
	load := &chunkLoad{chunk: n}
	err := f.cache.fetchChunks(ctx, f.object, n, n+1, func(_ int, chunk []byte) bool {
		load.data = chunk
		return false
	})
	if err != nil {
		return nil, err
	}
	f.lastUnstored.Store(load)
	if f.cache.CouldHold(chunkSize) {
		f.adviseReopen()
	}
	return load.data, nil
}

// joinLoad returns the load of chunk n, and starts one if there is none. It
// returns nil if the chunk is on disk, and then also says whether all are.
func (f *rangedFile) joinLoad(n int) (load *chunkLoad, complete bool) {
	c, e := f.cache, f.entry
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.have[n] || e.loads[n] != nil {
		return e.loads[n], e.missing == 0
	}
	if c.ctx.Err() != nil {
		load = &chunkLoad{done: make(chan struct{}), err: fmt.Errorf("%s: %w", f.object.Key, fs.ErrClosed)}
		close(load.done)
		return load, false
	}
	limit := len(e.have)
	if !f.needsAll {
		limit = min(limit, n+e.readAhead(n))
	}
	end := n
	for ; end < limit && !e.have[end] && e.loads[end] == nil; end++ {
		e.loads[end] = &chunkLoad{chunk: end, done: make(chan struct{})}
	}
	// The download may outlast the File, so it acquires the entry too.
	e.pins++
	e.fileUsers++
	c.background.Go(func() {
		defer c.release(e)
		f.loadChunks(n, end)
	})
	return e.loads[n], false
}

// readAhead returns how many chunks to ask for from n on. A reader that has come
// a long way in order is likely to go as far again.
func (e *entry) readAhead(n int) int {
	ahead := 1
	for ahead < min(n, maxAhead) && e.have[n-ahead] && e.have[n-ahead-1] {
		ahead++
	}
	return ahead
}

// loadChunks ends the loads from first up to end. Only the first gets an error:
// a reader of a later one asks again, which resumes a download that broke off.
func (f *rangedFile) loadChunks(first, end int) {
	n := first
	if f.entry.unchecked {
		_, length := f.object.span(first, 1)
		buf := make([]byte, length)
		for n < end && f.checkOnDisk(n, buf) {
			n++
		}
	}
	var err error
	if n < end {
		n, err = f.download(n, end)
	}
	for ; n < end; n++ {
		if n != first {
			err = nil
		}
		f.cache.endLoad(f.entry, n, nil, err)
	}
}

// checkOnDisk reports whether the file has chunk n with the right checksum, and
// records it if so.
func (f *rangedFile) checkOnDisk(n int, buf []byte) bool {
	offset, length := f.object.span(n, 1)
	read, _ := f.entry.file.ReadAt(buf[:length], offset)
	if int64(read) != length || !f.object.matches(n, buf[:length]) {
		return false
	}
	f.cache.markOnDisk(f.entry, n)
	return true
}

// download ends the loads of chunks from first on, and returns the first whose
// load it has not ended. It stops after a chunk that it cannot store.
func (f *rangedFile) download(first, end int) (next int, err error) {
	c, e := f.cache, f.entry
	_, length := f.object.span(first, end-first)
	room := c.reserve(e, f.object, length, f.needsAll)
	if !room {
		end = first + 1
	}
	next = first
	err = c.fetchChunks(c.ctx, f.object, first, end, func(n int, chunk []byte) bool {
		next = n + 1
		if room && c.storeChunk(e, n, chunk) {
			return true
		}
		c.endLoad(e, n, chunk, nil)
		return false
	})
	return next, err
}

// fetchChunks downloads the chunks from first up to end in one request, and
// passes each to take once its checksum has matched. take returns whether to go
// on. If it goes on, the chunk's memory is used again.
func (c *Cache) fetchChunks(ctx context.Context, o Object, first, end int, take func(n int, chunk []byte) bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stall := time.AfterFunc(maxStall, cancel)
	defer stall.Stop()
	start, total := o.span(first, end-first)
	body, err := c.Fetch(ctx, o.Key, start, total)
	if err != nil {
		return err
	}
	defer body.Close()
	buf := make([]byte, min(total, chunkSize))
	for n := first; n < end; n++ {
		offset, length := o.span(n, 1)
		chunk := buf[:length]
		if _, err := io.ReadFull(body, chunk); err != nil {
			return fmt.Errorf("%w: download %s: %v", wire.ErrUnavailable, o.Key, err)
		}
		if !o.matches(n, chunk) {
			return fmt.Errorf("%s: %w: the bytes from offset %d have the wrong checksum", o.Key, object.ErrCorrupt, offset)
		}
		stall.Reset(maxStall)
		if !take(n, chunk) {
			break
		}
	}
	return nil
}

// storeChunk writes a chunk to an entry's file, and reports whether it could.
func (c *Cache) storeChunk(e *entry, n int, chunk []byte) bool {
	err := c.retryIfFull(func() error {
		_, err := e.file.WriteAt(chunk, int64(n)*chunkSize)
		return err
	})
	if err != nil {
		return false
	}
	c.markOnDisk(e, n)
	return true
}

// markOnDisk records that a checked chunk is on disk, and ends its load.
func (c *Cache) markOnDisk(e *entry, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !e.have[n] {
		e.have[n] = true
		e.missing--
	}
	e.wakeReaders(n, nil, nil)
}

// endLoad ends the load of a chunk that did not reach the disk.
func (c *Cache) endLoad(e *entry, n int, data []byte, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.wakeReaders(n, data, err)
}

// wakeReaders gives those who wait for chunk n the outcome of its load.
func (e *entry) wakeReaders(n int, data []byte, err error) {
	load := e.loads[n]
	if load == nil {
		return
	}
	load.data, load.err = data, err
	close(load.done)
	delete(e.loads, n)
}
