// Package negotiate chooses the commits that a fetch offers as "have".
//
// The remote answers each offer by saying whether it has that commit too. Once it
// has one, it has all ancestors, so those need not be offered. The aim is to find
// with few offers where the two histories fork.
//
// The walk goes back from the local tips, newest first. After each offer it skips
// one more commit than after the last. A stretch of n commits that the remote
// lacks thus costs about √2n offers. The walk may overshoot the fork by about as
// many commits, which the remote then sends again. Longer strides would save
// offers, which are cheap, at the price of commits, which are not.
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
	load         Loader
	commits      map[object.ID]*commit
	queue        commitqueue.Queue[*commit]
	queuedUnsure int // How many of the queued commits the remote may lack.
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
	unsure     state = iota // The remote may lack it.
	advertised              // The remote has it, but must be told that we do.
	common                  // Both sides know that both have it.
)

// New returns a Walker that starts from the local tips, and from the shared ones.
// Those are the remote's tips that are complete here too.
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
			w.queuedUnsure--
		}
		// Common history is walked only while there are unsure lines that it may meet.
		endsLine := true
		if c.state == unsure || w.queuedUnsure > 0 {
			var err error
			endsLine, err = w.visitParents(c)
			if err != nil {
				return nil, err
			}
		}
		// The last commit of a line is offered even if it was to be skipped.
		if c.state == advertised || c.state == unsure && (c.skip == 0 || endsLine) {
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

// visitParents queues the parents of c, and passes on to them either that they are
// common, or how many commits to skip. It reports whether the line ends at c,
// because none of its parents is left to visit.
func (w *Walker) visitParents(c *commit) (ends bool, err error) {
	stride, skip := c.stride, c.skip-1
	if c.skip == 0 { // c is offered, so the next gap is one longer.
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
		case parent.stride < stride: // Where lines meet, the longest stride wins.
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
			w.queuedUnsure--
		}
		c.state = common
		for _, id := range c.parents {
			stack = append(stack, w.commits[id])
		}
	}
}

// enqueue returns the commit that id leads to, or nil if there is none. A commit
// that is new to the walk is queued with the state s.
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
			w.queuedUnsure++
		}
	}
	w.commits[id] = c
	return c, nil
}

// Before puts the newest commit first in the queue.
func (c *commit) Before(other *commit) bool { return c.time > other.time }
