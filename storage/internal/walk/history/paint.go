package history

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/gitkeel/gitkeel/object"
)

// commitsPastTheEnd is how many more commits a painting looks at once their dates say that
// it is done, in case a few clocks were wrong.
const commitsPastTheEnd = 16

// painting spreads marks down the history from two sides. A commit that both sides
// reach also gives its ancestors the mark belowCommon. The walk ends when every
// commit that is left to visit has the goal's marks.
//
// With a commit-graph the marks are exact. Without one they rest on dates, as git's do.
type painting struct {
	*History
	goal        mark
	queue       queue
	lackingGoal int // How many of the queued commits lack the goal.
}

// paint runs a painting, and leaves its marks on h.nodes.
func (h *History) paint(ctx context.Context, lefts, rights []object.ID, goal mark) error {
	p := &painting{History: h, goal: goal}
	if err := p.spread(ctx, lefts, fromLeft); err != nil {
		return err
	}
	if err := p.spread(ctx, rights, fromRight); err != nil {
		return err
	}
	oldest := int64(math.MaxInt64) // The earliest date of a commit that was visited without the goal.
	spare := commitsPastTheEnd
	for p.queue.Len() > 0 {
		n := p.queue.pop()

		// Without a generation, only its date says that n cannot reach such a commit.
		mayChangeAnswer := p.lackingGoal > 0 || n.generation == ungraphed && n.time >= oldest
		if mayChangeAnswer {
			spare = commitsPastTheEnd
		} else {
			spare--
		}
		if spare < 0 {
			break
		}

		n.marks &^= queued
		if !p.hasGoal(n) {
			p.lackingGoal--
			oldest = min(oldest, n.time)
		}
		marks := n.marks & (fromLeft | fromRight | belowCommon)
		if marks == fromLeft|fromRight {
			marks |= belowCommon
		}
		if err := p.spread(ctx, n.parents, marks); err != nil {
			return err
		}
	}
	return nil
}

func (p *painting) hasGoal(n *node) bool { return n.marks&p.goal == p.goal }

// spread gives marks to some commits. It queues each one that gains a mark, even if
// it has been visited before, so that its ancestors gain the mark too.
func (p *painting) spread(ctx context.Context, ids []object.ID, marks mark) error {
	for _, id := range ids {
		n, err := p.node(ctx, id)
		if err != nil {
			return err
		}
		if n.marks&marks == marks {
			continue
		}
		wasQueued := n.marks&queued != 0
		if wasQueued && !p.hasGoal(n) {
			p.lackingGoal-- // It is counted again below, if it still lacks the goal.
		}
		if !wasQueued {
			p.queue.push(n)
		}
		n.marks |= marks | queued
		if !p.hasGoal(n) {
			p.lackingGoal++
		}
	}
	return nil
}

// AheadBehind counts the commits that only a reaches, and only b.
func (h *History) AheadBehind(ctx context.Context, a, b object.ID) (onlyA, onlyB int, err error) {
	err = h.paint(ctx, []object.ID{a}, []object.ID{b}, fromLeft|fromRight)
	for _, n := range h.nodes {
		switch n.marks & (fromLeft | fromRight) {
		case fromLeft:
			onlyA++
		case fromRight:
			onlyB++
		}
	}
	return onlyA, onlyB, err
}

// CommonAncestors returns, newest first, the best common ancestors of a and b: those
// from which no other common ancestor descends. If dates are wrong, the result may
// also have ancestors of the best ones.
func (h *History) CommonAncestors(ctx context.Context, a, b object.ID) ([]object.ID, error) {
	if err := h.paint(ctx, []object.ID{a}, []object.ID{b}, belowCommon); err != nil {
		return nil, err
	}
	var best []object.ID
	for id, n := range h.nodes {
		if n.marks&(fromLeft|fromRight|belowCommon) == fromLeft|fromRight {
			best = append(best, id)
		}
	}
	slices.SortFunc(best, func(a, b object.ID) int { return cmp.Or(cmp.Compare(h.nodes[b].time, h.nodes[a].time), a.Compare(b)) })
	return best, nil
}
