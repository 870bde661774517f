package packcache

// recorder is the Sink that fills an entry.
type recorder[K comparable, H Header] struct {
	cache    *Cache[K, H]
	entry    *entry[K, H]
	out      Sink[H]
	size     int64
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
	e, rest := r.entry, p
	for len(rest) > 0 && !e.spilled {
		if last := len(e.chunks) - 1; last >= 0 && len(e.chunks[last]) < cap(e.chunks[last]) {
			n := min(len(rest), cap(e.chunks[last])-len(e.chunks[last]))
			e.chunks[last], rest = append(e.chunks[last], rest[:n]...), rest[n:]
			continue
		}
		if size := min(max(r.size, minChunk), maxChunk); r.grow(size) {
			e.chunks = append(e.chunks, make([]byte, 0, size))
			continue
		}
		if err := r.spill(); err != nil {
			return 0, err
		}
	}
	if len(rest) == 0 {
		return len(p), nil
	}
	n, err := r.out.Write(rest)
	return len(p) - len(rest) + n, err
}

// grow charges n more bytes to the entry, and reports whether the cache may hold them.
func (r *recorder[K, H]) grow(n int64) bool {
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	r.size += n
	if r.size > c.budget/share || r.entry.users == 0 {
		return false // The entry stays, so that later requests need not wait to learn this.
	}
	if !c.charge(r.entry, n) {
		c.forget(r.entry)
		return false
	}
	return true
}

// spill releases the waiting requests and sends what there is to the builder's own client.
func (r *recorder[K, H]) spill() error {
	c, e := r.cache, r.entry
	e.spilled = true
	r.finish(nil)
	err := e.replay(r.out)
	e.header, e.chunks = *new(H), nil

	c.mu.Lock()
	defer c.mu.Unlock()
	c.refund(e, max(e.cost-entryCost, 0))
	return err
}

func (r *recorder[K, H]) finish(err error) {
	if r.finished {
		return
	}
	r.finished, r.entry.err = true, err
	r.cache.mu.Lock()
	defer r.cache.mu.Unlock()
	if err != nil {
		r.cache.forget(r.entry)
	}
	close(r.entry.ready)
}
