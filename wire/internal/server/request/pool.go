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

// draw takes from the Pool what the request has grown by. One that is alone
// there may exceed it, as its own limit allows.
func (r *Reader) draw() error {
	pool, more := r.limits.Pool, r.bytes-allowance-r.pooled
	if pool == nil || more <= 0 {
		return nil
	}
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if pool.held+more > pool.Size && pool.held > r.pooled {
		pool.held, r.pooled = pool.held-r.pooled, 0 // At once, so that of those which collide one goes on.
		return fmt.Errorf("the server is at its limit TotalRequestBytes (%d); try again later", pool.Size)
	}
	pool.held, r.pooled = pool.held+more, r.pooled+more
	return nil
}

// Release gives back the room of the last request, once that has been answered.
func (r *Reader) Release() {
	if pool := r.limits.Pool; r.pooled > 0 {
		pool.mu.Lock()
		defer pool.mu.Unlock()
		pool.held, r.pooled = pool.held-r.pooled, 0
	}
}
