package pack

import (
	"runtime"
	"sync"

	"github.com/gitkeel/gitkeel/object"
)

const (
	// A batch is full when it reaches either of these.
	batchBytes   = 256 << 10
	batchObjects = 256

	// maxBatches is how many batches may wait to be hashed or collected.
	maxBatches = 64
)

// hashBatch is some objects in the window that wait to be hashed.
type hashBatch struct {
	objects []rebuilt
	ids     []object.ID
	start   int64 // The first object's place in the window.
	hasher  *object.Hasher
	done    chan error
}

// hashers hashes a scan's objects on the other cores. Whenever the scan has to
// wait for them it hashes too, so no core idles, and a pack of one batch needs
// no goroutine. Only the scan calls these methods.
type hashers struct {
	ix      *indexer
	filling *hashBatch
	sent    []*hashBatch // Oldest first.
	free    []*hashBatch
	queue   chan *hashBatch
	workers int
	wg      sync.WaitGroup
	err     error // The first failure that has been collected.
}

// add queues an object, which is at a place in the window, to be hashed.
func (h *hashers) add(r *rebuilt, at int64) {
	b := h.filling
	if b == nil {
		if n := len(h.free) - 1; n >= 0 {
			b, h.free = h.free[n], h.free[:n]
		} else {
			b = &hashBatch{hasher: h.ix.format.NewHasher(object.TypeBlob, 0), done: make(chan error, 1)}
		}
		h.filling, b.start = b, at
	}
	b.objects = append(b.objects, *r)
	if len(b.objects) < batchObjects && at+r.size-b.start < batchBytes {
		return
	}
	h.send()
	if h.workers < runtime.GOMAXPROCS(0)-1 && len(h.queue) > 0 {
		h.workers++
		h.wg.Go(func() {
			for b := range h.queue {
				h.hash(b)
			}
		})
	}
	if len(h.sent) == maxBatches {
		h.collect()
	}
}

// send hands the batch that is being filled to the workers.
func (h *hashers) send() {
	if h.queue == nil {
		h.queue = make(chan *hashBatch, maxBatches)
	}
	h.queue <- h.filling
	h.sent, h.filling = append(h.sent, h.filling), nil
}

func (h *hashers) hash(b *hashBatch) {
	for i := range b.objects {
		b.objects[i].hasher = b.hasher
		id, err := h.ix.identify(&b.objects[i])
		if err != nil {
			b.done <- err
			return
		}
		b.ids = append(b.ids, id)
	}
	b.done <- nil
}

// finishBefore returns once every object before a place has its id.
func (h *hashers) finishBefore(at int64) {
	if h.filling != nil && h.filling.start < at {
		h.send()
	}
	for len(h.sent) > 0 && h.sent[0].start < at {
		h.collect()
	}
}

// collect records the ids of the oldest batch. Until that batch is done, it
// hashes queued batches itself.
func (h *hashers) collect() {
	b := h.sent[0]
	for {
		queue := h.queue
		if len(b.done) > 0 {
			queue = nil
		}
		select {
		case other := <-queue:
			h.hash(other)
		case err := <-b.done:
			for i, id := range b.ids {
				h.ix.entries[b.objects[i].node].id = id
			}
			if err != nil && h.err == nil {
				h.err = atOffset(h.ix.entries[b.objects[len(b.ids)].node].offset, err)
			}
			b.objects, b.ids = b.objects[:0], b.ids[:0]
			h.sent, h.free = h.sent[1:], append(h.free, b)
			return
		}
	}
}

// stop drops the work that has not begun, and waits for the rest.
func (h *hashers) stop() {
	if h.queue != nil {
		close(h.queue)
		for range h.queue {
		}
		h.wg.Wait()
	}
}
