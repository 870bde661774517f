package commitqueue_test

import (
	"container/heap"
	"math/rand/v2"
	"testing"

	"github.com/gitkeel/gitkeel/internal/commitqueue"
)

type commit struct{ time int }

func (c *commit) Before(other *commit) bool { return c.time > other.time }

// standard is the same queue on top of container/heap.
type standard []*commit

func (s *standard) Len() int           { return len(*s) }
func (s *standard) Less(i, j int) bool { return (*s)[i].Before((*s)[j]) }
func (s *standard) Swap(i, j int)      { (*s)[i], (*s)[j] = (*s)[j], (*s)[i] }
func (s *standard) Push(c any)         { *s = append(*s, c.(*commit)) }

func (s *standard) Pop() any {
	last := len(*s) - 1
	c := (*s)[last]
	*s = (*s)[:last]
	return c
}

// The order of ties decides which commits a fetch offers and which get a bitmap.
func TestOrderIsThatOfContainerHeapTiesIncluded(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, distinctTimes := range []int{1, 3, 1000} {
		var got commitqueue.Queue[*commit]
		var want standard
		for step := 0; step < 5000 || want.Len() > 0; step++ {
			if step < 5000 && (want.Len() == 0 || random.IntN(5) < 3) {
				c := &commit{random.IntN(distinctTimes)}
				got.Push(c)
				heap.Push(&want, c)
				continue
			}
			next := heap.Pop(&want).(*commit)
			if got.Peek() != next || got.Pop() != next || got.Len() != want.Len() {
				t.Fatalf("with %d distinct times, the queues differ at step %d", distinctTimes, step)
			}
		}
	}
}

// BenchmarkWalk pops a commit and pushes an older one, as a walk down 64 branches does.
func BenchmarkWalk(b *testing.B) {
	const branches = 64
	b.Run("commitqueue", func(b *testing.B) {
		var q commitqueue.Queue[*commit]
		for i := range branches {
			q.Push(&commit{i})
		}
		for i := 0; b.Loop(); i++ {
			c := q.Pop()
			c.time -= i % 97
			q.Push(c)
		}
	})
	b.Run("container-heap", func(b *testing.B) {
		var q standard
		for i := range branches {
			heap.Push(&q, &commit{i})
		}
		for i := 0; b.Loop(); i++ {
			c := heap.Pop(&q).(*commit)
			c.time -= i % 97
			heap.Push(&q, c)
		}
	})
}
