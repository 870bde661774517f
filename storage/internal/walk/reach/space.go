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

// mappedFiles names the memory-mapped files that a query reads. It goes into the
// error if reading one of them faults.
const mappedFiles = "pack index, bitmap or commit-graph"

// Source says where a query finds a repository's objects.
type Source struct {
	View    *local.View
	Format  object.Format
	Shallow []object.ID // Commits that are treated as if they had no parents.

	// MaxTreeDepth is how deeply trees may nest; 0 means DefaultTreeDepth.
	MaxTreeDepth int

	// NoBitmaps makes a query read every tree. That is slower, but it learns every
	// object's path, and so gives each a hint for finding deltas.
	NoBitmaps bool

	// Read, if set, gets the commits, trees and tags that View lacks.
	Read func(context.Context, object.ID) (*object.Reader, error)
	// Stat, if set, describes any object outside the packs without reading it.
	Stat func(context.Context, object.ID) (object.Info, error)
}

// Work counts what a query had to do.
type Work struct {
	Commits int // Commits that were parsed, and not taken from the commit-graph.
	Trees   int // Trees that were read.
	Entries int // Entries of trees that were looked up.
	Bitmaps int // Bitmaps that were expanded.
}

// space numbers the objects of one query, and reads them by number.
//
// Its methods read mapped files, so their caller must hold a vfs.Guard. Only
// packedNumber and readPacked are safe for concurrent use.
type space struct {
	Source
	ctx    context.Context
	orders []*pack.Order // For each pack, converts between ranks and positions in its index.

	// starts has each pack's first number, and then the first number for unpacked
	// objects. All are multiples of 64, so that a bit set can be sliced by pack.
	starts []int

	unpacked []object.ID       // The unpacked objects, in the order of their numbers.
	numbers  map[object.ID]int // The reverse of unpacked.

	parentless   bitmap.Set         // The commits at which history is cut.
	allowAbsent  bool               // An absent object is no error: the walk just ends there.
	graph        *commitgraph.Graph // Nil if there is none, or the repository is shallow.
	scratchLinks object.CommitLinks // Reused for every commit that is parsed.
	work         Work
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
		order, err := p.Order()
		if err != nil {
			return nil, err
		}
		s.orders[i] = order
		s.starts[i+1] = s.starts[i] + (p.Len()+63)&^63 // Rounded up to a multiple of 64.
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

// packedNumber returns the number of an object that is in a pack.
func (s *space) packedNumber(id object.ID) (n int, ok bool) {
	p, pos, ok := s.View.Find(id)
	if !ok {
		return 0, false
	}
	return s.starts[p] + s.orders[p].Rank(pos), true
}

// lookUpNumber returns an object's number if it has one, and never assigns one.
func (s *space) lookUpNumber(id object.ID) (n int, ok bool) {
	if n, ok := s.packedNumber(id); ok {
		return n, true
	}
	n, ok = s.numbers[id]
	return n, ok
}

// number returns an object's number, and assigns one if need be. The object need
// not exist.
func (s *space) number(id object.ID) int {
	if n, ok := s.packedNumber(id); ok {
		return n
	}
	return s.numberUnpacked(id)
}

func (s *space) numberUnpacked(id object.ID) int {
	n, ok := s.numbers[id]
	if !ok {
		n = s.firstUnpacked() + len(s.unpacked)
		s.numbers[id] = n
		s.unpacked = append(s.unpacked, id)
	}
	return n
}

// locate returns a packed object's pack, and its position in that pack's index.
func (s *space) locate(n int) (p *local.Pack, pos int) {
	i := 0
	if n >= s.starts[1] { // Most objects are in the first pack, and need no search.
		i, _ = slices.BinarySearch(s.starts, n+1)
		i--
	}
	return s.View.Packs[i], s.orders[i].Pos(n - s.starts[i])
}

func (s *space) id(n int) object.ID {
	if first := s.firstUnpacked(); n >= first {
		return s.unpacked[n-first]
	}
	p, pos := s.locate(n)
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
	// A required object is looked for everywhere, through Source.Read too.
	required need = true
)

// isHarmlessAbsence reports whether err says that an object is absent, and the
// walk can go on without that object.
func (s *space) isHarmlessAbsence(err error, how need) bool {
	return (how == optional || s.allowAbsent) && errors.Is(err, object.ErrNotFound)
}

// typeOf returns an object's type.
func (s *space) typeOf(n int, how need) (object.Type, error) {
	if n < s.firstUnpacked() {
		info, err := s.statPacked(n)
		return info.Type, err
	}
	if how == required && s.Stat != nil {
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
	p, pos := s.locate(n)
	info, err := p.Stat(s.ctx, pos)
	if err != nil {
		return s.View.Stat(s.ctx, s.id(n)) // This copy may be damaged, and another one good.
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
	p, pos := s.locate(n)
	t, data, err := p.Bytes(s.ctx, pos)
	if err != nil { // This copy may be damaged, and another one good.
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

// openUnpacked looks for an optional object only among the loose ones.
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
