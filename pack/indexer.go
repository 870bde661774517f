package pack

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// indexer finds the id of every entry of a pack, in up to three steps.
//
// The scan inflates the stream, which is the only way to find where entries
// end. It rebuilds a delta at once if its base is among the recent objects,
// which is where git tends to put it, and leaves the hashing to other cores.
// The remaining deltas are resolved by a walk, from the file. Last come those
// whose bases a thin pack left out.
type indexer struct {
	opts   IndexOptions
	format object.Format
	file   vfs.File
	temp   tempDir

	entries  []indexEntry // By rank. An id is zero until its object is resolved.
	bases    []int32      // By rank: the base's rank, none or baseUnknown.
	received int          // How many entries came in the stream. Appended bases follow them.
	end      int64        // The offset at which the entries end.
	checksum object.ID

	// waiting holds the deltas that name each base by id. Once a base is found its
	// list becomes nil, but its key stays to show that the object is a base.
	waiting  map[object.ID][]int32
	deferred int // Deltas that the scan did not resolve.

	expanded      atomic.Int64 // The bytes that deltas have made.
	appendedBytes int64        // The bytes of appended bases.
}

// run indexes the pack in r, and copies it to w without its trailer.
func (ix *indexer) run(ctx context.Context, r io.Reader, w io.Writer) (*listing, error) {
	if err := ix.scan(ctx, r, w); err != nil {
		return nil, err
	}
	if ix.deferred > 0 {
		if err := ix.resolve(ctx); err != nil {
			return nil, err
		}
	}
	l := newListing(ix.format, ix.entries)
	for pos := 1; pos < len(l.ranks); pos++ {
		id := ix.entries[l.ranks[pos]].id
		if id != ix.entries[l.ranks[pos-1]].id {
			continue
		}
		// A reader could take the wrong copy of a base, and go round in a cycle.
		if _, isBase := ix.waiting[id]; isBase || ix.opts.RejectDuplicates {
			return nil, corruptf("object %s appears twice in the pack", id)
		}
	}
	return l, nil
}

// admit applies the limits on a single object.
func (ix *indexer) admit(r *rebuilt) error {
	if r.typ != object.TypeBlob && r.size > ix.opts.MaxObjectSize {
		return &LimitError{"MaxObjectSize", ix.opts.MaxObjectSize, fmt.Sprintf("a %s of %d bytes", r.typ, r.size)}
	}
	if int64(r.depth) > ix.opts.MaxDeltaDepth {
		return &LimitError{"MaxDeltaDepth", ix.opts.MaxDeltaDepth, "a chain of deltas"}
	}
	return nil
}

// allowExpansion reports whether MaxExpansion allows a delta's result of the
// given size after input bytes have arrived. If so, it counts that result.
func (ix *indexer) allowExpansion(size, input int64) bool {
	const minInput = 256 << 10
	allowed := float64(ix.opts.MaxExpansion) * float64(max(input, minInput)) // Unlike an integer, a float cannot overflow here.
	if float64(ix.expanded.Load())+float64(size) > allowed {
		return false
	}
	ix.expanded.Add(size)
	return true
}

// identify hashes an object and shows it to Visit.
func (ix *indexer) identify(r *rebuilt) (id object.ID, err error) {
	var content, base []byte
	if ix.opts.Visit != nil && r.typ != object.TypeBlob {
		if r.stream != nil {
			if r.data, err = readAll([]byte{}, r.stream, r.size); err != nil {
				return id, err
			}
			r.stream = nil
		}
		content, base = r.data[:r.size:r.size], r.base
	}
	id, err = r.id()
	if err != nil || ix.opts.Visit == nil {
		return id, err
	}
	return id, ix.opts.Visit(object.Info{ID: id, Type: r.typ, Size: r.size}, content, base)
}
