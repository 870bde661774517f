package pack

import (
	"sync"
	"time"
)

// These say how many compressed bytes may wait for the writer.
const (
	keptBacklog      = 4 << 20 // For each batch of a pack that is kept.
	sentBacklog      = 1 << 20 // For the leading batch of one that is sent, and again for the others together.
	readAheadPerTask = 4 << 20 // For each worker, while the receiver is faster than the search.
)

const (
	// A receiver that takes this long over one write counts as slow.
	slowWrite = 100 * time.Millisecond

	// slowFor is how long it goes on counting as slow.
	slowFor = 2 * time.Second
)

// backlog passes results from the workers of a search to its writer, and decides
// how far the workers may run ahead.
//
// The leading batch is the one that is being written. Its worker can always make
// progress. The others run ahead only while that helps, which is when the writer
// has nothing to write. So a slow receiver makes a build hold very little.
type backlog struct {
	keep         bool
	maxReadAhead int64
	memory       *searchMemory

	mu       sync.Mutex
	leader   *batch
	pending  int64 // Bytes of all batches that wait for the writer.
	starved  bool  // The writer is waiting for the leading batch.
	lastSlow time.Time
	changed  chan struct{} // Nil unless a worker waits.
}

// blocked returns nil if a batch's worker may make another result. Otherwise it
// returns a channel that is closed when it should ask again.
func (q *backlog) blocked(work *batch, mustLead bool) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.hasRoom(work) && (!mustLead || work == q.leader) {
		return nil
	}
	if q.changed == nil {
		q.changed = make(chan struct{})
	}
	return q.changed
}

func (q *backlog) hasRoom(work *batch) bool {
	switch {
	case q.keep:
		return work.pending < keptBacklog
	case work == q.leader:
		return work.pending < sentBacklog
	case q.pending-q.leader.pending < sentBacklog:
		return true
	}
	receiverIsFaster := q.starved && time.Since(q.lastSlow) > slowFor
	return receiverIsFaster && q.pending < q.maxReadAhead && q.memory.allowsReadAhead()
}

func (q *backlog) leads(work *batch) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return work == q.leader
}

// change runs an edit under the lock, and has waiting workers look again.
func (q *backlog) change(edit func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	edit()
	if q.changed != nil {
		close(q.changed)
		q.changed = nil
	}
}

// put hands a result to the writer. It never waits.
func (q *backlog) put(work *batch, e encoded) {
	q.mu.Lock()
	q.count(work, int64(cap(e.data)))
	q.mu.Unlock()
	work.results <- e
}

func (q *backlog) count(work *batch, bytes int64) {
	work.pending += bytes
	q.pending += bytes
	q.memory.readAhead.Add(bytes)
}

// drain makes a batch the leading one, and writes all its results.
func (q *backlog) drain(work *batch, write func(*encoded) error) error {
	q.change(func() { q.leader = work })
	for {
		e, ok := q.next(work)
		if !ok {
			return nil
		}
		start := time.Now()
		if err := write(&e); err != nil {
			return err
		}
		took := time.Since(start)
		q.change(func() {
			q.count(work, -int64(cap(e.data)))
			if took > slowWrite {
				q.lastSlow = time.Now()
			}
		})
	}
}

func (q *backlog) next(work *batch) (e encoded, ok bool) {
	select {
	case e, ok = <-work.results:
		return e, ok
	default:
	}
	q.change(func() { q.starved = true })
	e, ok = <-work.results
	q.change(func() { q.starved = false })
	return e, ok
}

// close gives back what a failed build did not write. The workers have stopped.
func (q *backlog) close() { q.memory.readAhead.Add(-q.pending) }
