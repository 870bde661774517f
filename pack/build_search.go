package pack

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync"

	"github.com/gitkeel/gitkeel/object"
)

// queuedPerWorker is how many batches may be begun and not yet written.
const queuedPerWorker = 4

// batch is a stretch of the sorted items, which one goroutine searches.
type batch struct {
	items   []*item
	results chan encoded // Has room for all of them.
	pending int64        // Bytes in results. The backlog's mutex guards it.
}

// encoded is the outcome for one item, or a part of it.
type encoded struct {
	*item
	data []byte // The zlib stream, or nil to copy the stored one.
	size int64  // Of the whole stream, inflated.
	err  error

	continued  bool // An earlier part began the entry.
	unfinished bool // More parts follow.
}

// search writes the targets, as deltas of each other or of the bases where that
// pays. Batches are searched on all cores and written in order. So little is held,
// and the result does not depend on timing.
func (b *build) search(ctx context.Context, targets, bases []*item) error {
	batches := b.split(b.arrange(targets, bases))
	if len(batches) == 0 {
		return nil
	}
	workers := min(len(batches), runtime.GOMAXPROCS(0))
	results := &backlog{keep: b.keep, maxReadAhead: readAheadPerTask * int64(workers), memory: b.searchMemory(), leader: &batches[0]}
	defer results.close()

	queue := make(chan *batch, len(batches))
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer close(queue)
	defer cancel()
	for range workers {
		running.Go(func() { b.searchBatches(ctx, queue, results) })
	}

	queued := 0
	for i := range batches {
		for ; queued < min(i+queuedPerWorker*workers, len(batches)); queued++ {
			queue <- b.prepare(&batches[queued])
		}
		if err := results.drain(&batches[i], b.writeEncoded); err != nil {
			return err
		}
		batches[i].results = nil
	}
	return nil
}

// searchMemory returns the total that the build shares with others, or one of its own.
func (b *build) searchMemory() *searchMemory {
	if b.opts.Cache == nil || b.keep {
		return new(searchMemory)
	}
	return &b.opts.Cache.search
}

// prepare gives a batch its channel, in which a worker never has to wait.
func (b *build) prepare(work *batch) *batch {
	room := 1 // For an error.
	for _, it := range work.items {
		room += b.maxResults(it)
	}
	work.results = make(chan encoded, room)
	return work
}

// searchBatches is one worker. It runs until the queue is closed.
func (b *build) searchBatches(ctx context.Context, queue <-chan *batch, results *backlog) {
	m := matcher{build: b, backlog: results}
	for work := range queue {
		if err := m.run(ctx, work); err != nil {
			work.results <- encoded{err: err}
		}
		close(work.results)
	}
}

func (b *build) writeEncoded(e *encoded) error {
	if e.err != nil {
		return e.err
	}
	if !e.continued {
		if e.data == nil {
			return b.copyItem(e.item)
		}
		if err := b.out.beginItem(e.item, e.size); err != nil {
			return err
		}
		if e.base != nil {
			b.out.stats.Deltas++
		}
	}
	_, err := b.out.Write(e.data)
	if !e.unfinished {
		b.out.end(e.ID)
	}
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
