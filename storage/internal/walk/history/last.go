package history

import (
	"context"
	"fmt"
	"io/fs"
	"math/big"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

// LastCommits returns, for each entry of a directory, the first commit of the
// log that is limited to it. The path is clean, or empty for the top.
//
// One walk serves them all. A commit hands each entry to its first parent that
// has the same, and is the answer for those that no parent has.
func (h *History) LastCommits(ctx context.Context, tip object.ID, path string) (map[string]object.ID, error) {
	b := &blame{History: h, path: path, found: map[lookup]entry{}, suspects: map[*node]*suspect{}, index: map[string]int{}}
	start, err := b.suspect(ctx, tip)
	if err != nil {
		return nil, err
	} else if start.dir.IsZero() {
		return nil, fmt.Errorf("directory %q: %w", path, fs.ErrNotExist)
	}
	var names []string
	s := object.ScanTree(h.Format, start.content)
	for s.Next() {
		start.entries.SetBit(&start.entries, len(names), 1)
		names = append(names, string(s.Name()))
		b.index[names[len(names)-1]] = len(names) - 1
	}
	b.charge(start)

	last := make(map[string]object.ID, len(names))
	for err = treeError(start.dir, s.Err()); err == nil && b.queue.Len() > 0; {
		c := b.suspects[b.queue.pop()]
		delete(b.suspects, c.node)
		err = b.pass(ctx, c)
		for i := c.entries.BitLen() - 1; i >= 0; i-- {
			if c.entries.Bit(i) == 1 {
				last[names[i]] = c.id
			}
		}
	}
	return last, err
}

type blame struct {
	*History
	path     string
	found    map[lookup]entry
	index    map[string]int // Each entry's bit.
	queue    queue
	suspects map[*node]*suspect // Those in the queue.
}

// suspect is a commit that has some of the entries as the tip has them.
type suspect struct {
	*node
	dir     object.ID // Zero if it lacks the directory.
	content []byte
	entries big.Int
}

func (b *blame) suspect(ctx context.Context, id object.ID) (*suspect, error) {
	n, err := b.node(ctx, id)
	if err != nil {
		return nil, err
	} else if s := b.suspects[n]; s != nil {
		return s, nil
	}
	dir := dirEntry(n.tree)
	for name := range strings.SplitSeq(b.path, "/") {
		if name != "" && err == nil {
			dir, err = b.child(ctx, dir, name, b.found)
		}
	}
	s := &suspect{node: n}
	if err == nil && dir.mode == object.ModeDir {
		s.dir = dir.id
		s.content, err = b.Load(ctx, dir.id, object.TypeTree)
	}
	return s, err
}

func (b *blame) charge(s *suspect) {
	if b.suspects[s.node] == nil && s.entries.Sign() != 0 {
		b.suspects[s.node] = s
		b.queue.push(s.node)
	}
}

// pass leaves c with the entries that none of its parents has.
func (b *blame) pass(ctx context.Context, c *suspect) error {
	for _, id := range c.parents {
		if c.entries.Sign() == 0 {
			break
		}
		parent, err := b.suspect(ctx, id)
		if err != nil {
			return err
		}
		var same big.Int
		same.Set(&c.entries)
		for s := object.ScanTreeChanges(b.Format, c.content, parent.content); c.dir != parent.dir && s.Next(); {
			if i, ok := b.index[string(s.Name())]; ok {
				same.SetBit(&same, i, 0)
			}
		}
		c.entries.AndNot(&c.entries, &same)
		parent.entries.Or(&parent.entries, &same)
		b.charge(parent)
	}
	return nil
}
