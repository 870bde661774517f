// Package commitqueue is the priority queue that walks of history share.
//
// A walk pushes the commits that it has met, and pops the one to visit next,
// which is usually the newest. Each walk has its own type for a commit, and that
// type's Before method gives the order.
//
// The queue is a binary heap. Commits that tie come out in an order that depends
// only on the sequence of pushes and pops, so a walk is repeatable. That order is
// not the order of arrival: a walk that needs it puts a counter into Before.
package commitqueue

// Commit is what a walk keeps in a [Queue].
type Commit[C any] interface {
	// Before reports whether this commit must be popped before other. Its answer
	// must not change while both are queued.
	Before(other C) bool
}

// Queue holds the commits that a walk has yet to visit. The zero value is an
// empty queue. It is not safe for concurrent use.
type Queue[C Commit[C]] struct {
	// The children of heap[i] are heap[2i+1] and heap[2i+2]. No child is Before
	// its parent.
	heap []C
}

// Len returns the number of queued commits.
func (q *Queue[C]) Len() int { return len(q.heap) }

// Peek returns the commit that Pop would remove. The queue must not be empty.
func (q *Queue[C]) Peek() C { return q.heap[0] }

// Push adds a commit.
func (q *Queue[C]) Push(c C) {
	q.heap = append(q.heap, c)

	// Open a gap at the end, and move it up until c fits there.
	heap := q.heap
	gap := len(heap) - 1
	for gap > 0 {
		parent := (gap - 1) / 2
		if !c.Before(heap[parent]) {
			break
		}
		heap[gap] = heap[parent]
		gap = parent
	}
	heap[gap] = c
}

// Pop removes and returns the first commit. The queue must not be empty.
func (q *Queue[C]) Pop() C {
	heap := q.heap
	first := heap[0]
	size := len(heap) - 1
	last := heap[size]

	// The first commit leaves a gap. Move it down until the last commit fits there.
	gap := 0
	for child := 1; child < size; child = 2*gap + 1 {
		if child+1 < size && heap[child+1].Before(heap[child]) {
			child++
		}
		if !heap[child].Before(last) {
			break
		}
		heap[gap] = heap[child]
		gap = child
	}
	heap[gap] = last
	q.heap = heap[:size]
	return first
}
