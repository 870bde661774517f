// Package connect checks that everything some objects reach is present.
//
// [Links] learns what it can while a pack is indexed, and for a clone that is
// the whole answer. [Walk] does the rest, at a cost that follows what changed.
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

	mu       sync.Mutex
	objects  map[object.ID]state
	conflict bool
	roots    []object.ID
	parents  map[uint64]uint64 // For each subtree, the first tree to name it; both by [short].
}

// state is the type that an object has or is said to have, and flags.
type state uint8

const (
	held   state = 0x80
	nested state = 0x40 // A tree names this tree.
	flags        = held | nested
)

func short(id object.ID) uint64 { return binary.LittleEndian.Uint64(id.Bytes()) }

// NewLinks returns Links that know nothing yet.
func NewLinks(f object.Format) *Links {
	return &Links{format: f, objects: map[object.ID]state{}, parents: map[uint64]uint64{}}
}

type link struct {
	id    object.ID
	state state
}

// Visit takes in one object; blobs need no content. If base is the content of
// another object that is visited too, what both name is looked at only there.
// The trees of a promisor pack are not read. It is safe for concurrent use.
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
		l.conflict = l.conflict || known != 0 && (known^next.state)&^flags != 0
		if next.state == state(object.TypeTree) && info.Type == object.TypeTree && known&nested == 0 {
			l.parents[short(next.id)], next.state = short(info.ID), next.state|nested
		}
		if known|next.state != known {
			l.objects[next.id] = known | next.state
		}
	}
	if info.Type == object.TypeCommit {
		l.roots = append(l.roots, links[1].id)
	}
	return nil
}

// Named calls fn for each object that one names, a commit's tree first. It may
// leave out the entries that a tree shares with base.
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

// MayNest reports whether it takes a [Walk] to tell if the trees nest deeper
// than a limit. It follows one path up from each, and gives up if they are long.
func (l *Links) MayNest(limit int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.parents) <= limit {
		return false
	}
	steps := 32 * len(l.parents)
	for _, tree := range l.parents {
		for depth, ok := 1, true; ok; depth++ {
			if steps--; depth > limit || steps < 0 {
				return true
			}
			tree, ok = l.parents[tree]
		}
	}
	return false
}

// Boundary returns the commits and blobs that the packs name and lack. Simple
// reports that those blobs are all that they lack, and that no link has the
// wrong type.
func (l *Links) Boundary() (commits, blobs []object.ID, simple bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	simple = !l.conflict
	for id, s := range l.objects {
		switch {
		case s&held != 0:
		case object.Type(s) == object.TypeBlob:
			blobs = append(blobs, id)
		case object.Type(s) == object.TypeCommit:
			commits, simple = append(commits, id), false
		default:
			simple = false
		}
	}
	return commits, blobs, simple
}
