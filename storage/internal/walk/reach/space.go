// Package reach answers what reaches what: it chooses the objects of a pack,
// cuts history for shallow clones, and builds reachability bitmaps.
//
// A query numbers the objects, so that its sets are bit sets. A packed object's
// number is its rank in the first pack that has it, counted from where that
// pack's numbers start. Any other object takes the next free number when it is
// first met. No walk recurses.
package reach

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
	"github.com/gitkeel/gitkeel/storage/internal/local"
)

// mapped names, in the error for a fault, the memory that a query touches.
const mapped = "pack index, bitmap or commit-graph"

// Source is a repository's objects.
type Source struct {
	View    *local.View
	Format  object.Format
	Shallow []object.ID // Commits taken as parentless.

	// MaxTreeDepth is how deeply trees may nest; 0 means DefaultTreeDepth.
	MaxTreeDepth int

	// NoBitmaps reads every tree, which gives every object a hint.
	NoBitmaps bool

	// Read, if set, gets the commits, trees and tags that View lacks.
	Read func(context.Context, object.ID) (*object.Reader, error)
	// Stat, if set, describes any object outside the packs without reading it.
	Stat func(context.Context, object.ID) (object.Info, error)
}

// Work counts what a query had to do.
type Work struct {
	Commits int // Parsed, rather than taken from the commit-graph.
	Trees   int // Read.
	Entries int // Of trees, looked up.
	Bitmaps int // Expanded.
}

// space is the numbering of one query, whose caller holds a vfs.Guard. Only
// packed and readPacked are safe for concurrent use.
type space struct {
	Source
	ctx    context.Context
	orders []*pack.Order
	starts []int // Each pack's first number, a multiple of 64; then the first unpacked number.

	unpacked []object.ID
	numbers  map[object.ID]int

	parentless bitmap.Set
	partial    bool // Absent objects are no error: they end the walk.
	graph      *commitgraph.Graph
	links      object.CommitLinks // Scratch.
	work       Work
}

func newSpace(ctx context.Context, src Source) (*space, error) {
	packs := src.View.Packs
	s := &space{
		Source:  src,
		ctx:     ctx,
		orders:  make([]*pack.Order, len(packs)),
		starts:  make([]int, len(packs)+1),
		numbers: map[object.ID]int{},
	}
	s.MaxTreeDepth = cmp.Or(s.MaxTreeDepth, DefaultTreeDepth)
	for i, p := range packs {
		var err error
		if s.orders[i], err = p.Order(); err != nil {
			return nil, err
		}
		s.starts[i+1] = s.starts[i] + (p.Len()+63)&^63
	}
	for _, id := range src.Shallow {
		s.parentless.Add(s.number(id))
	}
	if len(src.Shallow) == 0 {
		s.graph = src.View.CommitGraph(ctx)
	}
	return s, nil
}

func (s *space) firstUnpacked() int { return s.starts[len(s.orders)] }

// packed returns the number of an object that is in a pack.
func (s *space) packed(id object.ID) (n int, ok bool) {
	p, pos, ok := s.View.Find(id)
	if !ok {
		return 0, false
	}
	return s.starts[p] + s.orders[p].Rank(pos), true
}

// known returns the number of an object that has one.
func (s *space) known(id object.ID) (n int, ok bool) {
	if n, ok = s.packed(id); !ok {
		n, ok = s.numbers[id]
	}
	return n, ok
}

// number returns an object's number, whether or not the object exists.
func (s *space) number(id object.ID) int {
	if n, ok := s.packed(id); ok {
		return n
	}
	return s.numberUnpacked(id)
}

func (s *space) numberUnpacked(id object.ID) int {
	n, ok := s.numbers[id]
	if !ok {
		n = s.firstUnpacked() + len(s.unpacked)
		s.numbers[id], s.unpacked = n, append(s.unpacked, id)
	}
	return n
}

// place returns where a packed object is.
func (s *space) place(n int) (p *local.Pack, pos int) {
	i := 0
	if n >= s.starts[1] {
		i, _ = slices.BinarySearch(s.starts, n+1)
		i--
	}
	return s.View.Packs[i], s.orders[i].Pos(n - s.starts[i])
}

func (s *space) id(n int) object.ID {
	if first := s.firstUnpacked(); n >= first {
		return s.unpacked[n-first]
	}
	p, pos := s.place(n)
	return p.Index().ID(pos)
}

func (s *space) ids(numbers []int) (ids []object.ID) {
	for _, n := range numbers {
		ids = append(ids, s.id(n))
	}
	return ids
}

// need says how hard to look for an object outside the packs.
type need bool

const (
	// An optional object, such as one that a peer says it has, is worth
	// neither a rescan nor a download.
	optional need = false
	required need = true
)

// tolerable reports whether err only says that an object is absent which a
// walk can do without.
func (s *space) tolerable(err error, how need) bool {
	return (how == optional || s.partial) && errors.Is(err, object.ErrNotFound)
}

// typeOf returns an object's type.
func (s *space) typeOf(n int, how need) (object.Type, error) {
	if n < s.firstUnpacked() {
		info, err := s.statPacked(n)
		return info.Type, err
	} else if how == required && s.Stat != nil {
		info, err := s.Stat(s.ctx, s.id(n))
		return info.Type, err
	}
	r, err := s.openUnpacked(s.id(n), how)
	if err != nil {
		return 0, err
	}
	return r.Type, r.Close()
}

func (s *space) statPacked(n int) (object.Info, error) {
	p, pos := s.place(n)
	info, err := p.Stat(s.ctx, pos)
	if err != nil {
		return s.View.Stat(s.ctx, s.id(n)) // There may be a good copy.
	}
	return info, nil
}

// read returns the content, which is read-only, of an object of a known type.
func (s *space) read(n int, want object.Type, how need) ([]byte, error) {
	if n < s.firstUnpacked() {
		return s.readPacked(n, want)
	}
	return s.readUnpacked(s.id(n), want, how)
}

func (s *space) readPacked(n int, want object.Type) ([]byte, error) {
	p, pos := s.place(n)
	t, data, err := p.Bytes(s.ctx, pos)
	if err != nil {
		t, data, err = s.View.Bytes(s.ctx, p.Index().ID(pos))
	}
	if err == nil && t != want {
		err = wrongType(p.Index().ID(pos), t, want)
	}
	return data, err
}

func (s *space) readUnpacked(id object.ID, want object.Type, how need) ([]byte, error) {
	r, err := s.openUnpacked(id, how)
	if err != nil {
		return nil, err
	}
	if r.Type != want {
		r.Close()
		return nil, wrongType(id, r.Type, want)
	}
	return local.ReadAll(r)
}

func (s *space) openUnpacked(id object.ID, how need) (*object.Reader, error) {
	if how == required {
		r, err := s.View.Read(s.ctx, id)
		if s.Read != nil && errors.Is(err, object.ErrNotFound) {
			return s.Read(s.ctx, id)
		}
		return r, err
	}
	for _, store := range s.View.Loose {
		if r, err := store.Read(s.ctx, id); !errors.Is(err, object.ErrNotFound) {
			return r, err
		}
	}
	return nil, &object.NotFoundError{ID: id}
}

func wrongType(id object.ID, got, want object.Type) error {
	return fmt.Errorf("%w: object %s is a %s, but is named as a %s", object.ErrCorrupt, id, got, want)
}

func notCommit(id object.ID) error { return fmt.Errorf("object %s is not a commit", id) }
