package pack

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/pack/internal/delta"
)

// This file manages a matcher's window: which objects are in it, and which of them
// have their content in memory. The first depends only on the objects, so that the
// same pack is built each time. The second depends on the receiver: while a matcher
// waits for it, large contents are dropped, and their sketches stand in for them.

const (
	// minSketched is the size from which an object in a pack that is sent gets a
	// sketch, may be dropped from memory, and counts towards the shared total.
	minSketched = 64 << 10

	// maxSpareSize is the size of the largest object whose index is used again.
	maxSpareSize = 1 << 20

	// contendedWait is how long a waiting matcher keeps memory that others wait for.
	contendedWait = 10 * time.Millisecond
)

// candidate is an item in the window. Its content is read when it is needed.
type candidate struct {
	*item
	content []byte
	encoder delta.Encoder
	sketch  *delta.Sketch
	counted bool // It has been read, so its size is part of matcher.windowUsed.
}

func (b *build) sketches(it *item) bool { return !b.keep && it.Size >= minSketched }

// windowBytes bounds the content in the window. Indexes take nearly as much again.
func (m *matcher) windowBytes() int64 { return m.maxDeltaSize }

// grantSize returns the most that a matcher holds of a batch's large objects.
func (m *matcher) grantSize(items []*item) int64 {
	var sum, largest int64
	for _, it := range items {
		if m.sketches(it) {
			sum += it.Size
			largest = max(largest, it.Size)
		}
	}
	content := min(sum, int64(m.opts.Window+1)*largest, m.windowBytes()+largest)
	return content + content*3/4
}

// load puts a candidate's content in memory.
func (m *matcher) load(ctx context.Context, c *candidate) error {
	if c.content != nil {
		return nil
	}
	if err := m.takeGrant(ctx, c); err != nil {
		return err
	}
	if c.from != nil {
		_, content, err := c.from.pack.Bytes(ctx, int(c.pos))
		if err == nil {
			m.setContent(c, content)
		}
		return err
	}
	r, err := m.open(ctx, c.item)
	if err != nil {
		return err
	}
	defer r.Close()
	return m.loadFrom(ctx, c, r)
}

// loadFrom is load for a candidate that has been opened.
func (m *matcher) loadFrom(ctx context.Context, c *candidate, r io.Reader) error {
	if err := m.takeGrant(ctx, c); err != nil {
		return err
	}
	content := make([]byte, c.Size) // At most maxDeltaSize.
	if err := readContent(r, c.ID, content, true); err != nil {
		return err
	}
	m.setContent(c, content)
	return nil
}

func (m *matcher) setContent(c *candidate, content []byte) {
	c.content = content
	c.encoder.Reset(content)
	m.count(c)
}

// count charges a candidate to the window, once.
func (m *matcher) count(c *candidate) {
	if !c.counted {
		c.counted = true
		m.windowUsed += c.Size
	}
}

// sketch returns a candidate's sketch. It reads the content only the first time.
func (m *matcher) sketch(ctx context.Context, c *candidate) (*delta.Sketch, error) {
	if c.sketch == nil {
		if err := m.load(ctx, c); err != nil {
			return nil, err
		}
		c.makeSketch()
	}
	return c.sketch, nil
}

func (c *candidate) makeSketch() {
	if c.sketch == nil {
		c.sketch = new(delta.Sketch)
		c.sketch.Add(c.content)
	}
}

// unload replaces a large candidate's content and index with its sketch.
func (m *matcher) unload(c *candidate) {
	if c.content != nil && m.sketches(c.item) {
		c.makeSketch()
		c.content, c.encoder = nil, delta.Encoder{}
	}
}

// unloadIfCrowded unloads a candidate that the present target has no use for, if
// more has been read than the window holds.
func (m *matcher) unloadIfCrowded(c *candidate) {
	if m.windowUsed > m.windowBytes() {
		m.unload(c)
	}
}

// takeGrant waits until the shared total allows loading a candidate.
func (m *matcher) takeGrant(ctx context.Context, c *candidate) error {
	if m.granted > 0 || m.opts.Cache == nil || !m.sketches(c.item) {
		return nil
	}
	bytes := m.grantSize(m.work.items)
	if err := m.backlog.memory.acquire(ctx, bytes); err != nil {
		return err
	}
	m.granted = bytes
	return nil
}

// returnGrant lets go of all the memory that the grant stands for.
func (m *matcher) returnGrant() {
	if m.granted == 0 {
		return
	}
	for _, c := range m.recent {
		m.unload(c)
	}
	if m.target != nil {
		m.unload(m.target)
	}
	m.spare, m.best, m.trial, m.stream = nil, nil, nil, nil
	m.backlog.memory.release(m.granted)
	m.granted = 0
}

// await waits until the backlog has room for another result, and if mustLead until
// the matcher's batch is being written. If that takes long, it returns its grant.
func (m *matcher) await(ctx context.Context, mustLead bool) error {
	changed := m.backlog.blocked(m.work, mustLead)
	if changed == nil {
		return ctx.Err()
	}
	for start := time.Now(); changed != nil; changed = m.backlog.blocked(m.work, mustLead) {
		var reconsider <-chan time.Time
		if m.granted > 0 {
			reconsider = time.After(contendedWait)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-changed:
		case <-reconsider:
		}
		waited := time.Since(start)
		if waited > slowWrite || waited >= contendedWait && m.backlog.memory.contended() {
			m.returnGrant()
		}
	}
	return nil
}

// admit puts c in the window. The base that it chose is likely to suit the next
// item too, and is shallower, so that is tried first and stays longest.
func (m *matcher) admit(c, base *candidate) {
	if base != nil && int(c.depth) >= m.opts.Depth {
		m.retire(c)
	} else {
		m.recent = append(m.recent, c)
	}
	if i := slices.Index(m.recent, base); i >= 0 {
		m.recent = append(slices.Delete(m.recent, i, i+1), base)
	}
	for len(m.recent) > m.opts.Window || m.windowUsed > m.windowBytes() && len(m.recent) > 1 {
		m.dropOldest()
	}
}

func (m *matcher) dropOldest() {
	m.retire(m.recent[0])
	m.recent = slices.Delete(m.recent, 0, 1)
}

// retire keeps the memory of a candidate's index for another, unless it is large.
func (m *matcher) retire(c *candidate) {
	if c.counted {
		m.windowUsed -= c.Size
	}
	if len(c.content) <= maxSpareSize {
		c.content, c.sketch, c.counted = nil, nil, false
		c.encoder.Reset(nil)
		m.spare = append(m.spare, c)
	}
}

func (m *matcher) newCandidate(it *item) *candidate {
	if len(m.spare) == 0 {
		return &candidate{item: it}
	}
	c := m.spare[len(m.spare)-1]
	c.item, m.spare = it, m.spare[:len(m.spare)-1]
	return c
}
