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

// Log yields commits as "git rev-list" does: newest first, and given paths,
// with history simplified to the commits that explain them.
func (h *History) Log(ctx context.Context, r Range) iter.Seq2[object.ID, error] {
	return func(yield func(object.ID, error) bool) {
		l := &log{History: h, Range: r, queue: queue{byDate: true}, found: map[lookup]entry{}}
		err := l.start(ctx)
		for err == nil && l.queue.Len() > 0 {
			n := l.queue.pop()
			var shown bool
			if shown, err = l.visit(ctx, n); err == nil && shown && !yield(n.id, nil) {
				return
			}
		}
		if err != nil {
			yield(object.ID{}, err)
		}
	}
}

type log struct {
	*History
	Range
	queue queue
	found map[lookup]entry
}

func (l *log) start(ctx context.Context) error {
	if len(l.Exclude) > 0 {
		if err := l.paint(ctx, l.Include, l.Exclude, right); err != nil {
			return err
		}
		for _, id := range l.Exclude {
			l.nodes[id].marks |= bottom
		}
	}
	return l.follow(ctx, l.Include)
}

func (l *log) follow(ctx context.Context, ids []object.ID) error {
	for _, id := range ids {
		n, err := l.node(ctx, id)
		if err != nil {
			return err
		} else if n.marks&(listed|right) == 0 {
			n.marks |= listed
			l.queue.push(n)
		}
	}
	return nil
}

// visit queues the parents to follow, and reports whether the commit is shown.
//
// If the paths are as in some parent, that parent alone explains them. An
// excluded parent cannot, unless it is where the range starts, and a difference
// from one counts only if there is no other parent.
func (l *log) visit(ctx context.Context, n *node) (shown bool, err error) {
	parents := n.parents
	if l.FirstParent {
		parents = parents[:min(1, len(parents))]
	}
	if len(l.Paths) == 0 {
		return true, l.follow(ctx, parents)
	} else if len(parents) == 0 {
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
		} else if !differs && parent.marks&(right|bottom) != right {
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
			if pair[0] == pair[1] || path == "" {
				break
			}
			for i := range pair {
				if pair[i], err = l.child(ctx, pair[i], name, l.found); err != nil {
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

type lookup struct {
	tree object.ID
	name string
}

// child returns an entry of a directory, and remembers it in found.
func (h *History) child(ctx context.Context, dir entry, name string, found map[lookup]entry) (entry, error) {
	if dir.mode != object.ModeDir {
		return entry{}, nil
	} else if e, ok := found[lookup{dir.id, name}]; ok {
		return e, nil
	}
	content, err := h.Load(ctx, dir.id, object.TypeTree)
	if err != nil {
		return entry{}, err
	}
	var e entry
	s := object.ScanTree(h.Format, content)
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
