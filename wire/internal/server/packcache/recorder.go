package packcache

// recorder is the Sink that fills an entry. Once the entry has spilled, it passes
// everything on to out instead.
type recorder[K comparable, H Header] struct {
	cache    *Cache[K, H]
	entry    *entry[K, H]
	out      Sink[H] // The builder's own client.
	size     int64   // The bytes that grow has been asked for.
	finished bool
}

func (r *recorder[K, H]) Begin(header H) error {
	r.entry.header = header
	if !r.grow(header.Size()) {
		return r.spill()
	}
	return nil
}

func (r *recorder[K, H]) Write(p []byte) (int, error) {
	rest := p
	for len(rest) > 0 && !r.entry.spilled {
		rest = r.fillLastChunk(rest)
		if len(rest) == 0 {
			break
		}
		if err := r.addChunkOrSpill(); err != nil {
			return 0, err
		}
	}
	if len(rest) == 0 {
		return len(p), nil
	}
	recorded := len(p) - len(rest)
	n, err := r.out.Write(rest)
	return recorded + n, err
}

// fillLastChunk copies as much of p as fits into the last chunk, and returns the rest.
func (r *recorder[K, H]) fillLastChunk(p []byte) (rest []byte) {
	chunks := r.entry.chunks
	if len(chunks) == 0 {
		return p
	}
	last := &chunks[len(chunks)-1]
	n := min(len(p), cap(*last)-len(*last))
	*last = append(*last, p[:n]...)
	return p[n:]
}

func (r *recorder[K, H]) addChunkOrSpill() error {
	size := min(max(r.size, minChunk), maxChunk)
	if !r.grow(size) {
		return r.spill()
	}
	r.entry.chunks = append(r.entry.chunks, make([]byte, 0, size))
	return nil
}

// grow charges n more bytes to the entry, and reports whether the cache may hold them.
func (r *recorder[K, H]) grow(n int64) bool {
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	r.size += n
	if r.size > c.budget/maxShare || r.entry.users == 0 {
		// The entry stays in the cache, and the caller marks it as spilled. Later
		// requests then learn at once that they must build their own reply.
		return false
	}
	if !c.charge(r.entry, n) {
		c.forget(r.entry)
		return false
	}
	return true
}

// spill gives up on holding the reply. It wakes the waiting requests, sends what has
// been recorded to the builder's own client, and frees that memory.
func (r *recorder[K, H]) spill() error {
	c, e := r.cache, r.entry
	e.spilled = true
	r.finish(nil)
	err := e.replay(r.out)
	var noHeader H
	e.header, e.chunks = noHeader, nil

	c.mu.Lock()
	defer c.mu.Unlock()
	c.refund(e, max(e.cost-entryCost, 0))
	return err
}

// finish wakes the waiting requests. Only its first call counts.
func (r *recorder[K, H]) finish(err error) {
	if r.finished {
		return
	}
	r.finished = true
	r.entry.err = err
	r.cache.mu.Lock()
	defer r.cache.mu.Unlock()
	if err != nil {
		r.cache.forget(r.entry)
	}
	close(r.entry.ready)
}
