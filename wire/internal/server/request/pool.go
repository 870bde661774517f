package request

import (
	"fmt"
	"sync"
)

// allowance is the part of a request that needs no room in the Pool, so that
// large requests never crowd out ordinary ones.
const allowance = 256 << 10

// Pool bounds the bytes of the requests that are held at once.
type Pool struct {
	Size int64

	mu   sync.Mutex
	held int64
}

// takeFromPool takes room for the bytes by which the request has grown. A request
// that has the Pool to itself may exceed the Pool's size, up to its own limit.
func (r *Reader) takeFromPool() error {
	pool := r.limits.Pool
	needed := r.bytes - allowance - r.pooled
	if pool == nil || needed <= 0 {
		return nil
	}
	pool.mu.Lock()
	defer pool.mu.Unlock()
	alone := pool.held <= r.pooled
	if pool.held+needed > pool.Size && !alone {
		// Give the room back under this same lock. Then, if several requests reach
		// the limit together, one of them can still go on.
		pool.held -= r.pooled
		r.pooled = 0
		return fmt.Errorf("the server is at its limit TotalRequestBytes (%d); try again later", pool.Size)
	}
	pool.held += needed
	r.pooled += needed
	return nil
}

// Release gives the last request's room back to the Pool. Call it once the request
// has been answered.
func (r *Reader) Release() {
	if r.pooled == 0 {
		return
	}
	pool := r.limits.Pool
	pool.mu.Lock()
	defer pool.mu.Unlock()
	pool.held -= r.pooled
	r.pooled = 0
}
