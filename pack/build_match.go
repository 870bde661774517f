package pack

import (
	"context"
	"slices"

	"github.com/gitkeel/gitkeel/pack/internal/deflate"
	"github.com/gitkeel/gitkeel/pack/internal/delta"
)

// matcher tries each item of a batch against a window of those before it.
type matcher struct {
	*build
	recent []*candidate // The next to be tried is last.
	spare  []*candidate
	loaded int64 // Bytes of content in recent.

	best, trial, stream []byte
}

// candidate is an item in the window. Its content is read when first needed.
type candidate struct {
	*item
	content []byte
	encoder delta.Encoder
}

func (m *matcher) run(ctx context.Context, work *batch) error {
	for len(m.recent) > 0 {
		m.dropOldest()
	}
	for _, it := range work.items {
		if err := ctx.Err(); err != nil {
			return err
		}
		c := m.newCandidate(it)
		var base *candidate
		if !it.onlyBase() {
			var err error
			if base, err = m.findBase(ctx, c); err != nil {
				return err
			}
			e, err := m.encode(ctx, c)
			if err != nil {
				return err
			}
			if err := work.backlog.Acquire(ctx, e.weight()); err != nil {
				return err
			}
			work.results <- e
		}
		m.admit(c, base)
	}
	return nil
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
		if err := m.load(ctx, base); err != nil {
			return nil, err
		}
		if limit > 256 && !base.encoder.Resembles(target.content, m.likeness(base, target, limit)) {
			continue
		}
		var ok bool
		if m.trial, ok = base.encoder.Create(m.trial[:0], target.content, int(limit)); ok {
			found, m.best, m.trial = base, m.trial, m.best
		}
		if m.loaded > m.windowBytes() {
			break
		}
	}
	if found != nil {
		target.base, target.depth = found.item, found.depth+1
	}
	return found, nil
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

func (m *matcher) encode(ctx context.Context, c *candidate) (encoded, error) {
	data := m.best
	if c.base == nil {
		if c.role == roleWhole {
			return encoded{item: c.item}, nil
		}
		if err := m.load(ctx, c); err != nil {
			return encoded{}, err
		}
		data = c.content
	}
	m.stream = deflate.Append(m.stream[:0], data, m.effort)
	return encoded{item: c.item, data: slices.Clone(m.stream), size: int64(len(data))}, nil
}

func (m *matcher) load(ctx context.Context, c *candidate) (err error) {
	if c.content != nil {
		return nil
	}
	if c.content, err = m.content(ctx, c.item); err != nil {
		return err
	}
	c.encoder.Reset(c.content)
	m.loaded += int64(len(c.content))
	return nil
}

func (b *build) content(ctx context.Context, it *item) ([]byte, error) {
	if it.from != nil {
		_, content, err := it.from.pack.Bytes(ctx, int(it.pos))
		return content, err
	}
	r, err := b.open(ctx, it)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	content := make([]byte, it.Size) // At most maxDeltaSize.
	return content, readContent(r, it.ID, content, true)
}

// windowBytes bounds the content in the window. Indexes take as much again.
func (m *matcher) windowBytes() int64 { return m.maxDeltaSize }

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
	for len(m.recent) > m.opts.Window || m.loaded > m.windowBytes() && len(m.recent) > 1 {
		m.dropOldest()
	}
}

func (m *matcher) dropOldest() {
	m.retire(m.recent[0])
	m.recent = slices.Delete(m.recent, 0, 1)
}

// retire keeps the memory of a candidate's index for another, unless it is large.
func (m *matcher) retire(c *candidate) {
	m.loaded -= int64(len(c.content))
	if len(c.content) <= 1<<20 {
		c.content = nil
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
