package reach

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// These decide which commits get a bitmap. Most fetches start from recent commits,
// so bitmaps are dense there, and the gap between two grows with their age. Both
// gap and age are counted in commits.
const (
	maxHeads   = 512 // How many heads get one. A head is a tip that no other tip reaches.
	ageToGap   = 16  // The gap is the age divided by this.
	largestGap = 2000
)

// ErrIncomplete means that there can be no bitmaps for a subject, because it
// lacks a commit or tree that the roots reach.
var ErrIncomplete = errors.New("packs do not hold all reachable commits and trees")

// BuildBitmaps returns the content of a bitmap file for a subject, whose packs are
// in the View, and the extension for that file's name.
//
// Git's own kind of file promises that the subject holds all that is reachable. If
// roots reach blobs that the subject lacks, the file is a sidecar of ours instead.
// That only lists those blobs: whether they exist is not checked.
func BuildBitmaps(ctx context.Context, src Source, subject bitmap.Subject, roots []object.ID) (data []byte, ext string, err error) {
	if len(src.Shallow) > 0 {
		return nil, "", fmt.Errorf("repository is shallow: %w", ErrIncomplete)
	}
	data, err = query(ctx, src, func(s *space) (data []byte, err error) {
		b := &builder{space: s, built: map[int]bitmap.Packed{}}
		chosen, err := b.build(roots)
		if err != nil {
			return nil, err
		}
		f, err := b.file(subject, chosen)
		if err != nil {
			return nil, err
		}
		data, ext = f.Encode()
		return data, nil
	})
	return data, ext, err
}

// builder computes bitmaps. They hold the numbers of its space, until file converts
// them to the subject's bits.
type builder struct {
	*space
	built map[int]bitmap.Packed // By commit.

	// The type of each walked object and the hash of its path, by number. The type
	// is 0 for an object that no walk has met.
	types []object.Type
	names []bitmap.NameHash
}

// build chooses the commits that get a bitmap, computes each one's into b.built,
// and returns those commits.
func (b *builder) build(roots []object.ID) ([]int, error) {
	from, err := b.peel(roots, required)
	if err != nil {
		return nil, err
	}
	chosen, err := b.choose(from.commits)
	if err != nil {
		return nil, err
	}
	for _, n := range chosen {
		all, err := b.reachedFrom(tips{commits: []int{n}})
		if err != nil {
			return nil, err
		}
		b.built[n] = bitmap.Pack(all)
	}
	// Walk what no bitmap holds as well. If any of it is outside the subject, the
	// file cannot be of git's kind.
	_, err = b.reachedFrom(from)
	return chosen, err
}

// choose returns the commits that get a bitmap, oldest first. It takes them from
// the lines of first parents below the heads. Along such a line each bitmap holds
// all of the one before, so nearly every tree is read only once.
func (b *builder) choose(from []int) (chosen []int, err error) {
	var mainline bitmap.Set
	age, gap, heads := 0, 0, 0
	p := &painting{space: b.space}
	p.visit = func(c *commit) {
		age, gap = age+1, gap+1
		head := !p.visitedParents.Has(c.n)
		if !head && !mainline.Has(c.n) {
			return
		}
		if len(c.parents) > 0 {
			mainline.Add(c.parents[0])
		}
		if head {
			heads++
		}
		if head && heads <= maxHeads || gap > min(age/ageToGap, largestGap) {
			chosen = append(chosen, c.n)
			gap = 0
		}
	}
	err = p.run(from, nil)
	slices.Reverse(chosen)
	return chosen, err
}

// reachedFrom returns all that some tips reach, except tags. Its walk stops at the
// commits whose bitmaps are built already, and adds those bitmaps instead.
func (b *builder) reachedFrom(from tips) (bitmap.Set, error) {
	all := bitmap.NewSet(len(b.types))
	scratch := bitmap.NewSet(len(b.types))
	var walked []*commit
	var q queue
	next := from.commits
	for {
		for _, n := range next {
			if all.Has(n) {
				continue
			}
			if built, ok := b.built[n]; ok {
				built.Unpack(scratch)
				all.Or(scratch)
				continue
			}
			all.Add(n)
			c, err := b.commit(n, required)
			if err != nil {
				return nil, err
			}
			q.Push(c)
		}
		if q.Len() == 0 {
			break
		}
		c := q.Pop()
		walked = append(walked, c)
		next = c.parents
	}

	roots := make([]uint32, len(walked))
	for i, c := range walked {
		b.noteWalked(c.n, object.TypeCommit, path{})
		roots[i] = uint32(b.number(c.tree))
	}
	w := &treeWalk{space: b.space, how: required, seen: all, visit: b.noteWalked}
	for _, n := range from.blobs {
		w.record(n, &entry{typ: object.TypeBlob}, false)
	}
	err := w.run(roots, from.trees)
	return w.seen, err
}

func (b *builder) noteWalked(n int, t object.Type, at path) {
	if more := max(n+1, b.firstUnpacked()) - len(b.types); more > 0 {
		b.types = append(b.types, make([]object.Type, more)...)
		b.names = append(b.names, make([]bitmap.NameHash, more)...)
	}
	b.types[n], b.names[n] = t, at.name
}

// file converts the built bitmaps from the space's numbers to the subject's bits.
func (b *builder) file(subject bitmap.Subject, chosen []int) (*bitmap.File, error) {
	f := &bitmap.File{Subject: subject, Names: make([]bitmap.NameHash, subject.Len())}
	bitOf := slices.Repeat([]int32{-1}, len(b.types)) // By number; -1 until it has one.
	if err := b.describeSubject(f, bitOf); err != nil {
		return nil, err
	}
	if err := b.listExtras(f, bitOf); err != nil {
		return nil, err
	}

	// The leading numbers that equal their bits are copied, and only the rest converted.
	sameBelow := 0
	for sameBelow < len(bitOf) && int(bitOf[sameBelow]) == sameBelow {
		sameBelow++
	}
	f.Commits = func(yield func(int, bitmap.Set) bool) {
		numbers := bitmap.NewSet(len(b.types))
		for _, commit := range chosen {
			b.built[commit].Unpack(numbers)
			bits := numbers.Below(sameBelow)
			for n := range numbers.From(sameBelow) {
				bits.Add(int(bitOf[n]))
			}
			if !yield(subject.Pos(int(bitOf[commit])), bits) {
				return
			}
		}
	}
	return f, nil
}

// describeSubject notes in f the type and the path's hash of each of the subject's
// objects, and its bit in bitOf.
func (b *builder) describeSubject(f *bitmap.File, bitOf []int32) error {
	subject := f.Subject
	for bit := range subject.Len() {
		pos := subject.Pos(bit)
		n := b.number(subject.ID(pos))
		var t object.Type
		if n < len(b.types) {
			bitOf[n] = int32(bit)
			t = b.types[n]
			f.Names[pos] = b.names[n]
		}
		// The walks have read only commits and trees. Ask for the type of any other object.
		if t == 0 || t == object.TypeBlob {
			actual, err := b.typeOf(n, required)
			if err != nil {
				return err
			}
			if t != 0 && t != actual {
				return wrongType(b.id(n), actual, t)
			}
			t = actual
		}
		f.Types[t-object.TypeCommit].Add(bit)
	}
	return nil
}

// listExtras lists in f the reachable blobs that the subject lacks, and gives them
// the bits after the subject's own. It fails if a commit or a tree is lacking.
func (b *builder) listExtras(f *bitmap.File, bitOf []int32) error {
	for n, t := range b.types {
		if t == 0 || bitOf[n] >= 0 {
			continue
		}
		if t != object.TypeBlob {
			return fmt.Errorf("%w: %s %s is elsewhere", ErrIncomplete, t, b.id(n))
		}
		f.Extras = append(f.Extras, b.id(n))
	}
	slices.SortFunc(f.Extras, object.ID.Compare)
	for i, id := range f.Extras {
		bit := f.Subject.Len() + i
		bitOf[b.number(id)] = int32(bit)
		f.Types[object.TypeBlob-object.TypeCommit].Add(bit)
	}
	return nil
}
