package history

import (
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

// Range chooses the commits of a log.
type Range struct {
	Include, Exclude []object.ID
	Paths            []string // Clean paths of files or directories. The top is "".
	FirstParent      bool
}

// Log yields commits as "git rev-list" does, newest first. Given paths, it
// simplifies the history to the commits that explain those paths.
func (h *History) Log(ctx context.Context, r Range) iter.Seq2[object.ID, error] {
	return func(yield func(object.ID, error) bool) {
		l := &log{History: h, Range: r, queue: queue{byDate: true}, found: map[lookup]entry{}}
		if err := l.start(ctx); err != nil {
			yield(object.ID{}, err)
			return
		}
		for l.queue.Len() > 0 {
			n := l.queue.pop()
			shown, err := l.visit(ctx, n)
			if err != nil {
				yield(object.ID{}, err)
				return
			}
			if shown && !yield(n.id, nil) {
				return
			}
		}
	}
}

// log is the state of one call of Log. The excluded commits have the mark fromRight.
type log struct {
	*History
	Range
	queue queue
	found map[lookup]entry // The cache for History.child.
}

// start marks the excluded commits, and queues the included tips.
func (l *log) start(ctx context.Context) error {
	if len(l.Exclude) > 0 {
		if err := l.paint(ctx, l.Include, l.Exclude, fromRight); err != nil {
			return err
		}
		for _, id := range l.Exclude {
			l.nodes[id].marks |= excludedTip
		}
	}
	return l.follow(ctx, l.Include)
}

// follow queues those of some commits that are neither excluded nor listed already.
func (l *log) follow(ctx context.Context, ids []object.ID) error {
	for _, id := range ids {
		n, err := l.node(ctx, id)
		if err != nil {
			return err
		}
		if n.marks&(listed|fromRight) == 0 {
			n.marks |= listed
			l.queue.push(n)
		}
	}
	return nil
}

// visit queues the parents to follow, and reports whether the commit is shown.
//
// If a parent has the paths just as the commit has them, that parent alone explains
// them. The commit is then not shown, and only that parent is followed. An excluded
// parent cannot explain them, unless it is one of the tips in Exclude. If no parent
// explains them, all are followed, and the commit is shown if it differs from any.
func (l *log) visit(ctx context.Context, n *node) (shown bool, err error) {
	parents := n.parents
	if l.FirstParent {
		parents = parents[:min(1, len(parents))]
	}
	if len(l.Paths) == 0 {
		return true, l.follow(ctx, parents)
	}
	if len(parents) == 0 { // A root is shown if it has any of the paths.
		empty, err := l.Format.Hash(object.TypeTree, nil)
		if err != nil {
			return false, err
		}
		return l.differ(ctx, n.tree, empty)
	}
	for i, id := range parents {
		parent, err := l.node(ctx, id)
		if err != nil {
			return false, err
		}
		differs, err := l.differ(ctx, n.tree, parent.tree)
		if err != nil {
			return false, err
		}
		canExplain := parent.marks&fromRight == 0 || parent.marks&excludedTip != 0
		if !differs && canExplain {
			return false, l.follow(ctx, parents[i:i+1])
		}
		shown = shown || differs
	}
	return shown, l.follow(ctx, parents)
}

// differ reports whether any of the paths differs between two trees.
func (l *log) differ(ctx context.Context, treeA, treeB object.ID) (_ bool, err error) {
	for _, path := range l.Paths {
		pair := [2]entry{dirEntry(treeA), dirEntry(treeB)}
		for name := range strings.SplitSeq(path, "/") {
			if pair[0] == pair[1] || path == "" { // All below equal directories is equal.
				break
			}
			for i := range pair {
				pair[i], err = l.child(ctx, pair[i], name, l.found)
				if err != nil {
					return false, err
				}
			}
		}
		if pair[0] != pair[1] {
			return true, nil
		}
	}
	return false, nil
}

// entry is a tree's entry without its name. The zero value is an absent one.
type entry struct {
	mode object.Mode
	id   object.ID
}

func dirEntry(tree object.ID) entry {
	if tree.IsZero() {
		return entry{}
	}
	return entry{object.ModeDir, tree}
}

// lookup is the key under which the entry with a name in a tree is cached.
type lookup struct {
	tree object.ID
	name string
}

// child returns the entry with a name in a directory, and caches it in found. If
// there is none, or dir is no directory, it returns the zero entry.
func (h *History) child(ctx context.Context, dir entry, name string, found map[lookup]entry) (entry, error) {
	if dir.mode != object.ModeDir {
		return entry{}, nil
	}
	if e, ok := found[lookup{dir.id, name}]; ok {
		return e, nil
	}
	content, err := h.Load(ctx, dir.id, object.TypeTree)
	if err != nil {
		return entry{}, err
	}
	var e entry
	s := object.ScanTree(h.Format, content)
	// The entries are sorted, so the search ends at one that starts with a later byte.
	for s.Next() && s.Name()[0] <= name[0] {
		if string(s.Name()) == name {
			e = entry{s.Mode(), s.ID()}
			break
		}
	}
	found[lookup{dir.id, name}] = e
	return e, treeError(dir.id, s.Err())
}

// CleanPath returns a path from the top without empty or "." elements.
func CleanPath(path string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." }), "/")
}
