package pack

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func TestWalkLoadsEachEntryOnce(t *testing.T) {
	var h handPack
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range 500 {
		if i%100 == 0 {
			h.blob(slices.Repeat([]byte{byte(i)}, 20))
		}
		h.chain(rng.IntN(len(h.offsets)), 20, 1)
	}
	files, err := ingested(t, object.SHA1, h.bytes(), nil)
	noError(t, err)
	p := files.open(t, object.SHA1, nil)
	o, err := p.Order()
	noError(t, err)
	f, err := p.forest(t.Context(), o)
	noError(t, err)
	var loads, visited atomic.Int64
	w := walk{forest: f, file: p.file}
	w.load = func(_ *expander, node int32, e *entry) error { loads.Add(1); return p.load(o, int(node), e) }
	w.visit = func(r *rebuilt) error {
		visited.Add(1)
		return r.verify(object.Info{ID: p.index.ID(o.Pos(int(r.node)))})
	}
	if noError(t, w.run(t.Context(), f.roots)); loads.Load() != 505 || visited.Load() != 505 {
		t.Errorf("%d loads and %d visits of 505 objects", loads.Load(), visited.Load())
	}
}

// A comb is a long chain with a leaf on each link. Taken in the wrong order, it
// has every link held at once.
func TestForestPutsTheLargestSubtreeLast(t *testing.T) {
	bases := []int32{none}
	for link := int32(0); len(bases) < 100; link = int32(len(bases) - 2) {
		bases = append(bases, link, link, link)
	}
	f := newForest(bases)
	for node := range bases {
		if base := bases[node]; base != none && f.child[node] != none && f.sibling[node] != none {
			t.Errorf("node %d has children, but is not last", node)
		}
	}
}

func TestWalkSpillsWhatItCannotHold(t *testing.T) {
	k := walker{walk: &walk{temp: tempDir{vfs.NewMem(), "/"}}, x: getExpander()}
	defer k.close()
	for i := range 3 {
		noError(t, k.push(frame{content: content{data: make([]byte, 10, maxInMemory)}}))
		if top := k.stack[i]; (top.spill != nil) != (i == 2) || top.size() != 10 || k.held > maxHeld {
			t.Errorf("base %d: spilled %t, %d bytes held", i, top.spill != nil, k.held)
		}
	}
}
