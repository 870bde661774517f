// Package connect checks that everything some objects reach is present. A push or
// a fetch must pass this check before a ref may name what it brought.
//
// There are two ways. [Links] is told of each object while a pack is indexed, and
// keeps which objects the packs hold and which they name. If they name no commit
// or tree outside themselves, as in a clone, nothing has to be read again.
//
// Otherwise a [Walk] goes from the new tips down to commits that are known to be
// whole. It compares each commit's tree with that of its first parent, and looks
// only at the entries that differ, so its cost follows what changed.
//
// In a partial clone, an object may be absent if a promisor pack names it. See
// [Unpromised].
package connect

import (
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/gitkeel/gitkeel/object"
)

// Links gathers which objects some packs hold and which they name.
type Links struct {
	format object.Format

	mu           sync.Mutex
	objects      map[object.ID]state // Every object that the packs hold or name.
	typeConflict bool                // Some object has been given two different types.
	roots        []object.ID         // The tree of each commit.
	parents      map[uint64]uint64   // For each subtree, the first tree to name it; both by [shortID].
}

// state is the type that an object has, or that a link says it has, with flags in
// the high bits.
type state uint8

const (
	held   state = 0x80 // The packs hold the object.
	nested state = 0x40 // A tree names this tree.
	flags        = held | nested
)

// shortID returns the first eight bytes of an id, which take less memory as a key.
func shortID(id object.ID) uint64 { return binary.LittleEndian.Uint64(id.Bytes()) }

// NewLinks returns Links that know nothing yet.
func NewLinks(f object.Format) *Links {
	return &Links{format: f, objects: map[object.ID]state{}, parents: map[uint64]uint64{}}
}

// link is what one visited object tells about itself, or about an object that it names.
type link struct {
	id    object.ID
	state state
}

// Visit takes in one object. A blob needs no content. It is safe for concurrent use.
//
// base may be the content of another object that is visited too, such as the base
// of a delta. The entries that the two share are then looked at only in that visit.
// The trees of a promisor pack are not read, because what they name may be absent.
func (l *Links) Visit(info object.Info, content, base []byte, promisor bool) error {
	if promisor && info.Type == object.TypeTree {
		content = nil
	}
	links := append(make([]link, 0, 16), link{info.ID, state(info.Type) | held})
	err := Named(l.format, info.Type, content, base, func(id object.ID, t object.Type) {
		links = append(links, link{id, state(t)})
	})
	if err != nil {
		return fmt.Errorf("%s %s: %w", info.Type, info.ID, err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, next := range links {
		known := l.objects[next.id]
		if known != 0 && known&^flags != next.state&^flags {
			l.typeConflict = true
		}
		isSubtree := info.Type == object.TypeTree && next.state == state(object.TypeTree)
		if isSubtree && known&nested == 0 {
			l.parents[shortID(next.id)] = shortID(info.ID)
			next.state |= nested
		}
		if known|next.state != known { // Most links tell nothing new, and save the write.
			l.objects[next.id] = known | next.state
		}
	}
	if info.Type == object.TypeCommit {
		l.roots = append(l.roots, links[1].id) // After the commit itself comes its tree.
	}
	return nil
}

// Named calls fn for each object that the given content names, with the type that
// it gives that object. A commit's tree comes first. For a tree, Named leaves out
// submodules, and may leave out the entries that it shares with base.
func Named(f object.Format, t object.Type, content, base []byte, fn func(object.ID, object.Type)) error {
	switch t {
	case object.TypeCommit:
		var c object.CommitLinks
		if err := c.Parse(f, content); err != nil {
			return err
		}
		fn(c.Tree, object.TypeTree)
		for _, parent := range c.Parents {
			fn(parent, object.TypeCommit)
		}
	case object.TypeTree:
		s := object.ScanTreeChanges(f, content, base)
		for s.Next() {
			if s.Mode() != object.ModeSubmodule {
				fn(s.ID(), s.Mode().Type())
			}
		}
		return s.Err()
	case object.TypeTag:
		tag, err := object.ParseTag(f, content)
		if err != nil {
			return err
		}
		fn(tag.Target, tag.TargetType)
	}
	return nil
}

// Type returns the type of an object that the packs hold, or 0.
func (l *Links) Type(id object.ID) object.Type {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.objects[id]; s&held != 0 {
		return object.Type(s &^ flags)
	}
	return 0
}

// Roots returns the tree of each commit in the packs.
func (l *Links) Roots() []object.ID {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.roots
}

// Lacking returns every object that the packs name and lack.
func (l *Links) Lacking() (ids []object.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, s := range l.objects {
		if s&held == 0 {
			ids = append(ids, id)
		}
	}
	return ids
}

// MayNest reports whether the packs' trees may nest deeper than a limit, so that it
// takes a [Walk] to tell. It follows one path up from each subtree. If those paths
// are long on average, it gives up and reports true.
func (l *Links) MayNest(limit int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.parents) <= limit {
		return false
	}
	stepsLeft := 32 * len(l.parents)
	for _, tree := range l.parents {
		for depth, ok := 1, true; ok; depth++ {
			stepsLeft--
			if depth > limit || stepsLeft < 0 {
				return true
			}
			tree, ok = l.parents[tree]
		}
	}
	return false
}

// Boundary returns the commits and the blobs that the packs name and lack. simple
// is true if they lack nothing but blobs, and no link has the wrong type.
func (l *Links) Boundary() (commits, blobs []object.ID, simple bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	simple = !l.typeConflict
	for id, s := range l.objects {
		switch {
		case s&held != 0:
			// It is not lacking.
		case object.Type(s) == object.TypeBlob:
			blobs = append(blobs, id)
		case object.Type(s) == object.TypeCommit:
			commits = append(commits, id)
			simple = false
		default:
			simple = false
		}
	}
	return commits, blobs, simple
}
