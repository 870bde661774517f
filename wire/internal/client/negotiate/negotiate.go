// Package negotiate chooses the commits that a fetch offers as "have".
//
// It walks back from the local tips, newest first, and after each offer skips
// one more commit than after the last. A stretch of n commits that the remote
// lacks thus costs about √2n offers, and the remote sends at most as many
// commits below the fork again. Longer strides would save cheap offers at the
// price of dear commits.
package negotiate

import (
	"github.com/gitkeel/gitkeel/internal/commitqueue"
	"github.com/gitkeel/gitkeel/object"
)

// Loader reads a commit, or the commit that a tag leads to, and returns its
// id. It returns the zero ID for any other or absent object.
type Loader func(id object.ID) (object.ID, object.CommitLinks, error)

// Walker offers commits until the remote's answers cover the local history.
// It is not safe for concurrent use.
type Walker struct {
	load    Loader
	commits map[object.ID]*commit
	queue   commitqueue.Queue[*commit]
	unsure  int // How many in the queue the remote may lack.
}

type commit struct {
	id      object.ID
	time    int64
	parents []object.ID
	state   state
	queued  bool
	stride  int // The distance between offers on the way here.
	skip    int // How many commits are left to pass over.
}

type state uint8

const (
	unsure     state = iota
	advertised       // The remote has it, but must be told that we do.
	common           // Both sides know that both have it.
)

// New returns a Walker from the local tips and from those of the remote's that
// are complete here.
func New(load Loader, local, shared []object.ID) (*Walker, error) {
	w := &Walker{load: load, commits: make(map[object.ID]*commit)}
	for _, id := range shared {
		if _, err := w.enqueue(id, advertised); err != nil {
			return nil, err
		}
	}
	for _, id := range local {
		if _, err := w.enqueue(id, unsure); err != nil {
			return nil, err
		}
	}
	return w, nil
}

// Next returns up to n commits to offer. Fewer means that none are left.
func (w *Walker) Next(n int) ([]object.ID, error) {
	var haves []object.ID
	for len(haves) < n && w.queue.Len() > 0 {
		c := w.queue.Pop()
		c.queued = false
		if c.state == unsure {
			w.unsure--
		}
		isRoot := true
		// Common history is walked only to meet the lines that are still unsure.
		if c.state == unsure || w.unsure > 0 {
			var err error
			if isRoot, err = w.visitParents(c); err != nil {
				return nil, err
			}
		}
		if c.state == advertised || c.state == unsure && (c.skip == 0 || isRoot) {
			haves = append(haves, c.id)
		}
	}
	return haves, nil
}

// Ack records that the remote has a commit, and reports whether that is news.
func (w *Walker) Ack(id object.ID) bool {
	c := w.commits[id]
	if c == nil || c.state == common {
		return false
	}
	w.markCommon(c)
	return true
}

// visitParents reports whether the walk ends at c, which must then be offered
// even if it was to be skipped.
func (w *Walker) visitParents(c *commit) (ends bool, err error) {
	stride, skip := c.stride, c.skip-1
	if c.skip == 0 {
		stride, skip = c.stride+1, c.stride
	}
	ends = true
	for _, id := range c.parents {
		parent, err := w.enqueue(id, unsure)
		switch {
		case err != nil:
			return false, err
		case parent == nil:
			continue
		case c.state != unsure:
			w.markCommon(parent)
		case parent.stride < stride:
			parent.stride, parent.skip = stride, skip
		}
		ends = ends && !parent.queued
	}
	return ends, nil
}

// markCommon marks c and the ancestors that the walk has reached.
func (w *Walker) markCommon(c *commit) {
	for stack := []*commit{c}; len(stack) > 0; {
		c, stack = stack[len(stack)-1], stack[:len(stack)-1]
		if c == nil || c.state == common {
			continue
		}
		if c.queued && c.state == unsure {
			w.unsure--
		}
		c.state = common
		for _, id := range c.parents {
			stack = append(stack, w.commits[id])
		}
	}
}

// enqueue returns the commit that id leads to, or nil, and queues it if it is new.
func (w *Walker) enqueue(id object.ID, s state) (*commit, error) {
	if c, ok := w.commits[id]; ok {
		return c, nil
	}
	peeled, links, err := w.load(id)
	if err != nil {
		return nil, err
	}
	c := w.commits[peeled]
	if c == nil && !peeled.IsZero() {
		c = &commit{id: peeled, time: links.Time, parents: links.Parents, state: s, queued: true}
		w.commits[peeled] = c
		w.queue.Push(c)
		if s == unsure {
			w.unsure++
		}
	}
	w.commits[id] = c
	return c, nil
}

// Before puts the newest commit first in the queue.
func (c *commit) Before(other *commit) bool { return c.time > other.time }
