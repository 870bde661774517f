package request

import (
	"fmt"
	"sync/atomic"
)

// allowance is the part of a request that needs no room in the Pool, so that
// large requests never crowd out ordinary ones.
const allowance = 256 << 10

// Pool bounds the bytes of the requests that are held at once.
type Pool struct {
	Size int64
	held atomic.Int64
}

// draw takes from the Pool what the request has grown by. One that is alone
// there may exceed it, as its own limit allows.
func (r *Reader) draw() error {
	pool, more := r.limits.Pool, r.bytes-allowance-r.pooled
	if pool == nil || more <= 0 {
		return nil
	}
	r.pooled += more
	if held := pool.held.Add(more); held > pool.Size && held > r.pooled {
		r.Release() // At once, so that of those which collide one goes on.
		return fmt.Errorf("the server is at its limit TotalRequestBytes (%d); try again later", pool.Size)
	}
	return nil
}

// Release gives back the room of the last request, once that has been answered.
func (r *Reader) Release() {
	if r.pooled > 0 {
		r.limits.Pool.held.Add(-r.pooled)
		r.pooled = 0
	}
}
