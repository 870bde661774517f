package history

import (
	"context"
	"fmt"
	"io/fs"
	"math/big"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

// LastCommits returns, for each entry of a directory, the commit that last changed
// it. That is the first commit of the log that is limited to that entry. The path
// is clean, or empty for the top.
//
// One walk serves all entries. It starts with all of them at the tip. A commit hands
// each of its entries to the first of its parents that has the same entry. For those
// that no parent has, the commit is the answer.
func (h *History) LastCommits(ctx context.Context, tip object.ID, path string) (map[string]object.ID, error) {
	w := &lastCommitSearch{History: h, path: path, found: map[lookup]entry{}, suspects: map[*node]*suspect{}, bitOf: map[string]int{}}
	start, err := w.loadSuspect(ctx, tip)
	if err != nil {
		return nil, err
	}
	if start.dir.IsZero() {
		return nil, fmt.Errorf("directory %q: %w", path, fs.ErrNotExist)
	}
	var names []string // By bit.
	s := object.ScanTree(h.Format, start.content)
	for s.Next() {
		name, bit := string(s.Name()), len(names)
		names = append(names, name)
		w.bitOf[name] = bit
		start.entries.SetBit(&start.entries, bit, 1)
	}
	last := make(map[string]object.ID, len(names))
	if err := treeError(start.dir, s.Err()); err != nil {
		return last, err
	}

	w.enqueue(start)
	for err == nil && w.queue.Len() > 0 {
		c := w.suspects[w.queue.pop()]
		delete(w.suspects, c.node)
		err = w.passToParents(ctx, c)
		for bit := c.entries.BitLen() - 1; bit >= 0; bit-- {
			if c.entries.Bit(bit) == 1 {
				last[names[bit]] = c.id
			}
		}
	}
	return last, err
}

// lastCommitSearch is the state of one call of LastCommits.
type lastCommitSearch struct {
	*History
	path     string
	found    map[lookup]entry // The cache for History.child.
	bitOf    map[string]int   // The bit that stands for each entry in suspect.entries.
	queue    queue
	suspects map[*node]*suspect // Those in the queue.
}

// suspect is a commit that may be the one that last changed some entries, because
// it has them just as the tip has them.
type suspect struct {
	*node
	dir     object.ID // Its tree at the path, or zero if it lacks the directory.
	content []byte    // Of that tree.
	entries big.Int   // The entries that were handed to it, as a bit set.
}

// loadSuspect returns the queued suspect for a commit, or else a new one without entries.
func (w *lastCommitSearch) loadSuspect(ctx context.Context, id object.ID) (*suspect, error) {
	n, err := w.node(ctx, id)
	if err != nil {
		return nil, err
	}
	if s := w.suspects[n]; s != nil {
		return s, nil
	}
	dir := dirEntry(n.tree)
	for name := range strings.SplitSeq(w.path, "/") {
		if name == "" {
			continue
		}
		dir, err = w.child(ctx, dir, name, w.found)
		if err != nil {
			return nil, err
		}
	}
	if dir.mode != object.ModeDir {
		return &suspect{node: n}, nil
	}
	content, err := w.Load(ctx, dir.id, object.TypeTree)
	if err != nil {
		return nil, err
	}
	return &suspect{node: n, dir: dir.id, content: content}, nil
}

// enqueue queues a suspect, if it has any entries and is not queued already.
func (w *lastCommitSearch) enqueue(s *suspect) {
	if w.suspects[s.node] == nil && s.entries.Sign() != 0 {
		w.suspects[s.node] = s
		w.queue.push(s.node)
	}
}

// passToParents hands each entry of c to the first parent that has the same. It
// leaves c with the entries that none of its parents has.
func (w *lastCommitSearch) passToParents(ctx context.Context, c *suspect) error {
	for _, id := range c.parents {
		if c.entries.Sign() == 0 {
			break
		}
		parent, err := w.loadSuspect(ctx, id)
		if err != nil {
			return err
		}
		var same big.Int
		same.Set(&c.entries)
		if c.dir != parent.dir {
			changes := object.ScanTreeChanges(w.Format, c.content, parent.content)
			for changes.Next() {
				if bit, ok := w.bitOf[string(changes.Name())]; ok {
					same.SetBit(&same, bit, 0)
				}
			}
		}
		c.entries.AndNot(&c.entries, &same)
		parent.entries.Or(&parent.entries, &same)
		w.enqueue(parent)
	}
	return nil
}
