package pack

import (
	"context"
	"hash/crc32"
	"sync"

	"github.com/gitkeel/gitkeel/object"
)

// resolver is the indexer's second step. It rebuilds, from the file, the deltas
// that the scan could not.
type resolver struct {
	*indexer
	walk walk

	mu       sync.Mutex // Guards waiting, Progress and resolved.
	resolved int
}

func (ix *indexer) resolve(ctx context.Context) error {
	r := &resolver{indexer: ix}
	r.walk = walk{format: ix.format, file: ix.file, temp: ix.temp, load: r.load, admit: r.admit, visit: r.visit}
	r.plan()
	r.report()
	if err := r.walk.run(ctx, r.walk.roots); err != nil {
		return err
	}
	if r.resolved < ix.deferred {
		return r.completeThin(ctx)
	}
	return nil
}

// plan makes a forest of the unresolved deltas and all that they are built on.
func (r *resolver) plan() {
	// Some of the bases that deltas name by id have been hashed by the scan.
	if len(r.waiting) > 0 {
		for rank := range r.entries {
			if id := r.entries[rank].id; !id.IsZero() {
				for _, node := range r.takeWaiting(id) {
					r.bases[node] = int32(rank)
				}
			}
		}
	}
	// needed is r.bases without the entries that no unresolved delta depends on.
	needed := make([]int32, len(r.bases))
	for rank := range needed {
		needed[rank] = skipped
	}
	for rank := range needed {
		if r.entries[rank].id.IsZero() {
			for node := int32(rank); node >= 0 && needed[node] == skipped; node = r.bases[node] {
				needed[node] = r.bases[node]
			}
			r.walk.visitAddsChildren = r.walk.visitAddsChildren || r.bases[rank] == baseUnknown
		}
	}
	r.walk.forest = newForest(needed)
}

// takeWaiting returns the deltas that name an object as their base. A second
// call for the same object returns none.
func (r *resolver) takeWaiting(id object.ID) []int32 {
	nodes := r.waiting[id]
	if nodes != nil {
		r.waiting[id] = nil
	}
	return nodes
}

// load reads an entry back from the file. Of a large one it reads only the header.
func (r *resolver) load(x *expander, node int32, e *entry) error {
	*e = entry{offset: r.entries[node].offset, end: r.end, hasCRC: true, crc: r.entries[node].crc}
	if int(node)+1 < len(r.entries) {
		e.end = r.entries[node+1].offset
	}
	n := e.end - e.offset
	if n > largeEntry {
		n = maxEntryHeader
	}
	x.raw = sized(x.raw, n)
	if err := readAt(r.file, x.raw, e.offset); err != nil {
		return err
	}
	if n == e.end-e.offset {
		e.stored = x.raw
		if crc32.ChecksumIEEE(e.stored) != e.crc {
			return atOffset(e.offset, errCRC)
		}
	}
	return e.parse(r.format, x.raw)
}

// admit applies the limits to an object that the scan has not counted.
func (r *resolver) admit(o *rebuilt) error {
	if !r.entries[o.node].id.IsZero() {
		return nil
	}
	if !r.allowExpansion(o.size, r.end+r.appendedBytes) {
		return &LimitError{"MaxExpansion", r.opts.MaxExpansion, "the expansion of the deltas"}
	}
	return r.indexer.admit(o)
}

// visit records an object's id, and adds the deltas that waited for that id to
// the walk.
func (r *resolver) visit(o *rebuilt) (err error) {
	id := &r.entries[o.node].id
	if !id.IsZero() {
		return nil // It is here only as a base.
	}
	if int(o.baseNode) >= r.received {
		o.base = nil // Visit is not shown appended bases.
	}
	*id, err = r.identify(o)
	if err != nil {
		return atOffset(r.entries[o.node].offset, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, node := range r.takeWaiting(*id) {
		r.walk.adopt(o.node, node)
	}
	r.resolved++
	if r.resolved%progressStep == 0 || r.resolved == r.deferred {
		r.report()
	}
	return nil
}

func (r *resolver) report() {
	r.opts.Progress("Resolving deltas", int64(r.resolved), int64(r.deferred))
}
