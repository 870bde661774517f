package history

import "github.com/gitkeel/gitkeel/internal/commitqueue"

// queue gives out commits newest first: by generation, then by date. Commits
// that tie come out in the order in which they were pushed, as they do in git.
type queue struct {
	commitqueue.Queue[queuedCommit]
	byDate bool // Ignore generations, as a log's order does.
	pushes int
}

type queuedCommit struct {
	node       *node
	generation uint64 // Zero in a queue that goes by date.
	arrival    int
}

// Before gives the order of a queue.
func (c queuedCommit) Before(other queuedCommit) bool {
	switch {
	case c.generation != other.generation:
		return c.generation > other.generation
	case c.node.time != other.node.time:
		return c.node.time > other.node.time
	}
	return c.arrival < other.arrival
}

func (q *queue) push(n *node) {
	c := queuedCommit{node: n, arrival: q.pushes}
	if !q.byDate {
		c.generation = n.generation
	}
	q.pushes++
	q.Push(c)
}

func (q *queue) pop() *node { return q.Pop().node }
