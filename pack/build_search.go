package pack

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/gitkeel/gitkeel/object"
)

// batchBacklog is how many compressed bytes of a batch may await their turn.
const batchBacklog = 4 << 20

// batch is a stretch of the sorted items, which one goroutine searches.
type batch struct {
	items   []*item
	results chan encoded
	backlog *semaphore.Weighted
}

// encoded is the outcome for one item.
type encoded struct {
	*item
	data []byte // The zlib stream, or nil to copy the stored one.
	size int64  // Of data, inflated.
	err  error
}

func (e *encoded) weight() int64 { return min(int64(cap(e.data)), batchBacklog) }

// search writes the targets, as deltas of each other or of the bases where that
// pays. Batches are searched on all cores and written in order. So nothing is
// read twice, little is held, and the result does not depend on timing.
func (b *build) search(ctx context.Context, targets, bases []*item) error {
	batches := b.split(b.arrange(targets, bases))
	workers := min(len(batches), runtime.GOMAXPROCS(0))
	queue := make(chan *batch, len(batches))
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer close(queue)
	defer cancel()
	for range workers {
		running.Go(func() {
			m := matcher{build: b}
			for next := range queue {
				if err := m.run(ctx, next); err != nil {
					next.results <- encoded{err: err}
				}
				close(next.results)
			}
		})
	}
	queued := 0
	for i := range batches {
		for ; queued < min(i+4*workers, len(batches)); queued++ {
			next := &batches[queued]
			next.results, next.backlog = make(chan encoded, len(next.items)), semaphore.NewWeighted(batchBacklog)
			queue <- next
		}
		for e := range batches[i].results {
			if err := b.writeEncoded(&e); err != nil {
				return err
			}
			batches[i].backlog.Release(e.weight())
		}
		batches[i] = batch{}
	}
	return nil
}

func (b *build) writeEncoded(e *encoded) error {
	if e.err != nil {
		return e.err
	}
	if e.data == nil {
		return b.copyItem(e.item)
	}
	if err := b.out.beginItem(e.item, e.size); err != nil {
		return err
	}
	if e.base != nil {
		b.out.stats.Deltas++
	}
	_, err := b.out.Write(e.data)
	b.out.end(e.ID)
	return err
}

// arrange lists the targets, and the bases that share a hint with one, so that
// each comes soon after those that it is likely to resemble.
func (b *build) arrange(targets, bases []*item) []*item {
	if len(bases) > 0 {
		wanted := make(map[Hint]bool)
		for _, it := range targets {
			wanted[it.hint] = true
		}
		for _, it := range bases {
			if wanted[it.hint] && it.Size <= b.maxDeltaSize {
				targets = append(targets, it)
			}
		}
	}
	// Files mostly grow, and a delta that removes is smaller than one that
	// adds, so large targets go first. The largest bases lie next to them.
	// Commits keep their order, which walks and bitmaps profit from.
	bySize := func(it *item) int64 {
		switch {
		case it.onlyBase():
			return it.Size - 2*b.maxDeltaSize - 1
		case it.Type == object.TypeCommit:
			return 0
		}
		return -it.Size
	}
	slices.SortStableFunc(targets, func(x, y *item) int {
		return cmp.Or(cmp.Compare(x.Type, y.Type), cmp.Compare(x.hint, y.hint), cmp.Compare(bySize(x), bySize(y)))
	})
	return targets
}

// split cuts the list into batches of similar work. No delta crosses a cut, so
// it cuts between paths where it can.
func (b *build) split(list []*item) []batch {
	const perObject = 1 << 10 // Bytes that cost as much as handling one more object.
	var total, work int64
	for _, it := range list {
		total += it.Size + perObject
	}
	share := min(max(total/64, 256<<10), 32<<20)
	var batches []batch
	for n := 1; len(list) > 0; n++ {
		work += list[n-1].Size + perObject
		if n == len(list) || work >= share && (n >= 32 && list[n].hint != list[n-1].hint || n >= 1000) {
			batches = append(batches, batch{items: list[:n]})
			list, n, work = list[n:], 0, 0
		}
	}
	return batches
}
