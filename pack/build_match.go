package pack

import (
	"context"
	"slices"

	"github.com/gitkeel/gitkeel/pack/internal/deflate"
)

// matcher is one worker of a search. It tries each item of a batch against a window
// of those before it.
type matcher struct {
	*build
	backlog *backlog
	work    *batch
	target  *candidate // What is being encoded, or nil.

	recent     []*candidate // The window. The next to be tried is last.
	spare      []*candidate
	windowUsed int64 // The sizes of the candidates that have been read.
	granted    int64 // Bytes that it holds of the shared total.

	best, trial, stream []byte
}

// run encodes a batch's items in order, and passes them to the writer.
func (m *matcher) run(ctx context.Context, work *batch) error {
	m.work = work
	defer m.finishBatch()
	for i, it := range work.items {
		if err := m.await(ctx, false); err != nil {
			return err
		}
		m.target = m.newCandidate(it)
		var base *candidate
		var err error
		switch {
		case it.onlyBase():
		case m.streams(it) && it.from == nil && onlyVersion(work.items, i):
			base, err = m.encodeByProbe(ctx, m.target)
		default:
			base, err = m.encode(ctx, m.target)
		}
		if err != nil {
			return err
		}
		m.admit(m.target, base)
		m.target = nil
		if m.granted > 0 {
			m.backlog.memory.finished.Add(1)
		}
	}
	return nil
}

func (m *matcher) finishBatch() {
	m.target = nil
	for len(m.recent) > 0 {
		m.dropOldest()
	}
	m.returnGrant()
}

// findBase sets the target's base if one is worth it, and leaves the delta in
// m.best.
func (m *matcher) findBase(ctx context.Context, target *candidate) (found *candidate, _ error) {
	maxDepth := int64(m.opts.Depth) - int64(target.height)
	for _, base := range slices.Backward(m.recent) {
		if base.Type != target.Type || int64(base.depth) >= maxDepth || triedBefore(base.item, target.item) {
			continue
		}
		// The deeper the base, the smaller the delta must be. That keeps
		// chains short, and leaves room in them for later objects.
		room := maxDepth - int64(base.depth)
		var limit int64
		if found == nil {
			limit = (target.Size/2 - int64(m.format.Size())) * room / maxDepth
		} else {
			limit = int64(len(m.best)) * room / (maxDepth - int64(found.depth))
			if base.depth >= found.depth {
				limit--
			}
		}
		if limit <= max(target.Size-base.Size, 0) || target.Size < base.Size/32 {
			continue
		}
		if err := m.load(ctx, target); err != nil {
			return nil, err
		}
		hopeless, err := m.sketchesDiffer(ctx, base, target)
		if err != nil {
			return nil, err
		}
		if hopeless {
			m.unloadIfCrowded(base)
			continue
		}
		if err := m.load(ctx, base); err != nil {
			return nil, err
		}
		if limit > 256 && !base.encoder.Resembles(target.content, m.likeness(base, target, limit)) {
			continue
		}
		var withinLimit bool
		m.trial, withinLimit = base.encoder.Create(m.trial[:0], target.content, int(limit))
		if withinLimit {
			found, m.best, m.trial = base, m.trial, m.best
		}
		if m.windowUsed > m.windowBytes() {
			break
		}
	}
	if found != nil {
		target.base, target.depth = found.item, found.depth+1
	}
	return found, nil
}

// sketchesDiffer reports whether two large objects have too little in common for a
// delta. That spares indexing the base, or reading it again.
func (m *matcher) sketchesDiffer(ctx context.Context, base, target *candidate) (bool, error) {
	if !m.sketches(base.item) || !m.sketches(target.item) {
		return false, nil
	}
	baseSketch, err := m.sketch(ctx, base)
	if err != nil {
		return false, err
	}
	target.makeSketch()
	return !baseSketch.MayCover(target.sketch), nil
}

// likeness returns the percentage of the target that must seem to be in a base
// for a delta within limit to be worth trying. Samples underrate it, so half
// of what the limit implies is enough. But between different paths most tries
// fail, slowly, and a receiver is not kept waiting for the doubtful ones.
func (m *matcher) likeness(base, target *candidate, limit int64) int {
	if !m.keep && base.hint != target.hint {
		return 65
	}
	return int(100-100*limit/target.Size) / 2
}

// triedBefore reports whether both are stored whole in one pack, whose maker
// has compared them already.
func triedBefore(base, target *item) bool {
	return target.role == roleWhole && base.role != roleEncode && base.from == target.from
}

// encode passes a target to the writer as a delta, or else whole. It returns the
// base that it chose, or nil.
func (m *matcher) encode(ctx context.Context, c *candidate) (*candidate, error) {
	base, err := m.findBase(ctx, c)
	if err != nil {
		return nil, err
	}
	if base != nil {
		m.compress(c, m.best)
		return base, nil
	}
	if c.role == roleWhole {
		m.backlog.put(m.work, encoded{item: c.item})
		return nil, nil
	}
	if err := m.load(ctx, c); err != nil {
		return nil, err
	}
	if m.streams(c.item) {
		content := &largeContent{matcher: m, target: c}
		defer content.close()
		return nil, content.send(ctx)
	}
	m.compress(c, c.content)
	return nil, nil
}

// compress passes a target's delta or content to the writer in one piece.
func (m *matcher) compress(c *candidate, data []byte) {
	m.stream = deflate.Append(m.stream[:0], data, m.effort)
	m.backlog.put(m.work, encoded{item: c.item, data: slices.Clone(m.stream), size: int64(len(data))})
}
