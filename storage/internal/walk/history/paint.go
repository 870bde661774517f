package history

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/object"
)

// slop is how many more commits a painting looks at once their dates say that
// it is done, in case a few clocks were wrong.
const slop = 16

// painting spreads marks down the history from two sides, until all that is
// left to visit has the goal's marks. With a commit-graph the marks are exact.
// Without one they rest on dates, as git's do.
type painting struct {
	*History
	goal  mark
	queue queue
	open  int // Queued commits that lack the goal.
}

func (h *History) paint(ctx context.Context, lefts, rights []object.ID, goal mark) error {
	p := &painting{History: h, goal: goal}
	if err := cmp.Or(p.spread(ctx, lefts, left), p.spread(ctx, rights, right)); err != nil {
		return err
	}
	oldest := int64(math.MaxInt64) // Of those visited without the goal.
	for spare := slop; p.queue.Len() > 0; {
		n := p.queue.pop()
		if p.open > 0 || n.generation == ungraphed && n.time >= oldest {
			spare = slop
		} else if spare--; spare < 0 {
			break
		}
		if n.marks &^= queued; !p.met(n) {
			p.open, oldest = p.open-1, min(oldest, n.time)
		}
		marks := n.marks & (left | right | behind)
		if marks == left|right {
			marks |= behind
		}
		if err := p.spread(ctx, n.parents, marks); err != nil {
			return err
		}
	}
	return nil
}

func (p *painting) met(n *node) bool { return n.marks&p.goal == p.goal }

func (p *painting) spread(ctx context.Context, ids []object.ID, marks mark) error {
	for _, id := range ids {
		n, err := p.node(ctx, id)
		if err != nil {
			return err
		} else if n.marks&marks == marks {
			continue
		}
		if n.marks&queued == 0 {
			p.queue.push(n)
		} else if !p.met(n) {
			p.open--
		}
		if n.marks |= marks | queued; !p.met(n) {
			p.open++
		}
	}
	return nil
}

// AheadBehind counts the commits that only a reaches, and only b.
func (h *History) AheadBehind(ctx context.Context, a, b object.ID) (onlyA, onlyB int, err error) {
	err = h.paint(ctx, []object.ID{a}, []object.ID{b}, left|right)
	for _, n := range h.nodes {
		switch n.marks & (left | right) {
		case left:
			onlyA++
		case right:
			onlyB++
		}
	}
	return onlyA, onlyB, err
}

// CommonAncestors returns, newest first, the best common ancestors of a and b.
// Wrong dates can add ancestors of those.
func (h *History) CommonAncestors(ctx context.Context, a, b object.ID) ([]object.ID, error) {
	if err := h.paint(ctx, []object.ID{a}, []object.ID{b}, behind); err != nil {
		return nil, err
	}
	var best []object.ID
	for id, n := range h.nodes {
		if n.marks&(left|right|behind) == left|right {
			best = append(best, id)
		}
	}
	slices.SortFunc(best, func(a, b object.ID) int { return cmp.Or(cmp.Compare(h.nodes[b].time, h.nodes[a].time), a.Compare(b)) })
	return best, nil
}
