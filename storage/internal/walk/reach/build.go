package reach

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
)

// Which commits get a bitmap. Most fetches start from recent ones, so the gap
// between two grows with their age, both counted in commits.
const (
	maxHeads   = 512 // Tips that no other tip reaches.
	ageToGap   = 16
	largestGap = 2000
)

// ErrIncomplete means that there can be no bitmaps for a subject, because it
// lacks a commit or tree that the roots reach.
var ErrIncomplete = errors.New("packs do not hold all reachable commits and trees")

// BuildBitmaps returns the bitmaps of a subject, whose packs are in the View,
// and the extension for their file. If roots reach blobs that the subject lacks,
// that is a sidecar, which only lists them: whether they exist is not checked.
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

// builder computes bitmaps, over the numbers of its space until it writes them.
type builder struct {
	*space
	built map[int]bitmap.Packed

	// By number, for all that was walked.
	types []object.Type
	names []bitmap.NameHash
}

// build fills the bitmaps of the commits that it returns.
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
		all, err := b.fill(tips{commits: []int{n}})
		if err != nil {
			return nil, err
		}
		b.built[n] = bitmap.Pack(all)
	}
	// What no bitmap holds has a say in the kind of file too.
	_, err = b.fill(from)
	return chosen, err
}

// choose returns the commits that get a bitmap, oldest first. It takes them
// from the first-parent lines, where each holds all of the one before, so that
// nearly every tree is read once only.
func (b *builder) choose(from []int) (chosen []int, err error) {
	var mainline bitmap.Set
	age, gap, heads := 0, 0, 0
	p := &painting{space: b.space}
	p.visit = func(c *commit) {
		age, gap = age+1, gap+1
		head := !p.border.Has(c.n)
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
			chosen, gap = append(chosen, c.n), 0
		}
	}
	err = p.run(from, nil)
	slices.Reverse(chosen)
	return chosen, err
}

// fill returns all that some tips reach, but for tags. It walks only as far as
// the bitmaps that are built already.
func (b *builder) fill(from tips) (bitmap.Set, error) {
	all, scratch := bitmap.NewSet(len(b.types)), bitmap.NewSet(len(b.types))
	var walked []*commit
	for q, next := (queue{}), from.commits; ; {
		for _, n := range next {
			if built, ok := b.built[n]; ok && !all.Has(n) {
				built.Unpack(scratch)
				all.Or(scratch)
			} else if all.Add(n) {
				c, err := b.commit(n, required)
				if err != nil {
					return nil, err
				}
				q.Push(c)
			}
		}
		if q.Len() == 0 {
			break
		}
		c := q.Pop()
		walked, next = append(walked, c), c.parents
	}
	roots := make([]uint32, len(walked))
	for i, c := range walked {
		b.note(c.n, object.TypeCommit, path{})
		roots[i] = uint32(b.number(c.tree))
	}
	w := &treeWalk{space: b.space, how: required, seen: all, visit: b.note}
	for _, n := range from.blobs {
		w.claim(n, &entry{typ: object.TypeBlob}, false)
	}
	err := w.run(roots, from.trees)
	return w.seen, err
}

func (b *builder) note(n int, t object.Type, at path) {
	if more := max(n+1, b.firstUnpacked()) - len(b.types); more > 0 {
		b.types, b.names = append(b.types, make([]object.Type, more)...), append(b.names, make([]bitmap.NameHash, more)...)
	}
	b.types[n], b.names[n] = t, at.name
}

// file turns numbers into the subject's bits.
func (b *builder) file(subject bitmap.Subject, chosen []int) (*bitmap.File, error) {
	f := &bitmap.File{Subject: subject, Names: make([]bitmap.NameHash, subject.Len())}
	bits := slices.Repeat([]int32{-1}, len(b.types))
	for bit := range subject.Len() {
		pos := subject.Pos(bit)
		n, t := b.number(subject.ID(pos)), object.Type(0)
		if n < len(b.types) {
			bits[n], t, f.Names[pos] = int32(bit), b.types[n], b.names[n]
		}
		if t == 0 || t == object.TypeBlob { // No walk has read it.
			actual, err := b.typeOf(n, required)
			if err != nil {
				return nil, err
			} else if t != 0 && t != actual {
				return nil, wrongType(b.id(n), actual, t)
			}
			t = actual
		}
		f.Types[t-object.TypeCommit].Add(bit)
	}
	for n, t := range b.types {
		switch {
		case t == 0 || bits[n] >= 0:
		case t == object.TypeBlob:
			f.Extras = append(f.Extras, b.id(n))
		default:
			return nil, fmt.Errorf("%w: %s %s is elsewhere", ErrIncomplete, t, b.id(n))
		}
	}
	slices.SortFunc(f.Extras, object.ID.Compare)
	for i, id := range f.Extras {
		bits[b.number(id)] = int32(subject.Len() + i)
		f.Types[object.TypeBlob-object.TypeCommit].Add(subject.Len() + i)
	}
	same := 0 // Below this, bits and numbers agree.
	for same < len(bits) && int(bits[same]) == same {
		same++
	}
	f.Commits = func(yield func(int, bitmap.Set) bool) {
		numbers := bitmap.NewSet(len(b.types))
		for _, commit := range chosen {
			b.built[commit].Unpack(numbers)
			set := numbers.Below(same)
			for n := range numbers.From(same) {
				set.Add(int(bits[n]))
			}
			if !yield(subject.Pos(int(bits[commit])), set) {
				return
			}
		}
	}
	return f, nil
}
