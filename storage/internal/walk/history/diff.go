package history

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// pathBytes bounds the memory for a diff's paths. Together they may take this many
// bytes for each change that the limit allows.
const pathBytes = 256

// File is one side of a change. The zero value is an absent file.
type File struct {
	Path string
	Mode object.Mode
	ID   object.ID
}

// Change is a file that differs between two trees.
type Change struct{ From, To File }

// Diff returns the changes from one tree to another, in git's order. Either may be
// zero. It fails if more than limit files and directories differ.
//
// A few trees that name each other many times can hold a vast number of paths. So
// Diff first compares each distinct pair of trees once, and counts. It makes the
// paths only when it knows that they are within the limit.
func (h *History) Diff(ctx context.Context, from, to object.ID, limit int64, maxDepth int) ([]Change, error) {
	d := &diff{History: h, limit: limit, maxDepth: maxDepth, known: map[[2]object.ID]*dirDiff{}}
	top, err := d.trees(ctx, [2]object.ID{from, to}, 0)
	if err != nil {
		return nil, err
	}
	return top.appendTo(nil, ""), nil
}

// diff is the state of one call of Diff. In each pair, the old side comes first.
type diff struct {
	*History
	limit    int64
	maxDepth int
	known    map[[2]object.ID]*dirDiff // The pairs of trees that have been compared.
	compared int64                     // How many differing entries those have.
}

// dirDiff is what differs between two trees. It holds for every path at which that
// pair is found.
type dirDiff struct {
	entries []difference
	paths   int64 // How many files and directories differ in and below it.
	bytes   int64 // The total length of their paths, starting from it.
}

// difference is a file or, if below is set, a directory. The Path of each of its
// sides is only the entry's name, until appendTo completes it.
type difference struct {
	name  string
	sides [2]File
	below *dirDiff
}

// appendTo appends the changed files, with dir before each path.
func (f *dirDiff) appendTo(changes []Change, dir string) []Change {
	for _, e := range f.entries {
		path := dir + e.name
		if e.below != nil {
			changes = e.below.appendTo(changes, path)
			continue
		}
		for side := range e.sides {
			if e.sides[side].Path != "" {
				e.sides[side].Path = path
			}
		}
		changes = append(changes, Change{e.sides[0], e.sides[1]})
	}
	return changes
}

// trees returns what differs between a pair of trees, at every depth below them.
func (d *diff) trees(ctx context.Context, ids [2]object.ID, depth int) (*dirDiff, error) {
	if f := d.known[ids]; f != nil {
		return f, nil
	}
	if depth > d.maxDepth {
		return nil, reach.TooDeep(cmp.Or(ids[1], ids[0]), d.maxDepth)
	}
	differing, err := d.compare(ctx, ids)
	if err != nil {
		return nil, err
	}
	d.compared += int64(len(differing))
	f := new(dirDiff)
	for _, name := range slices.Sorted(maps.Keys(differing)) {
		e := difference{name: name, sides: differing[name]}
		if e.sides[0] == e.sides[1] {
			continue // The trees only spell the same mode differently.
		}
		f.paths++
		f.bytes += int64(len(name))
		if strings.HasSuffix(name, "/") && d.compared <= d.limit {
			e.below, err = d.trees(ctx, [2]object.ID{e.sides[0].ID, e.sides[1].ID}, depth+1)
			if err != nil {
				return nil, err
			}
			f.paths += e.below.paths
			f.bytes += e.below.bytes + e.below.paths*int64(len(name)) // Each path below starts with name.
		}
		if max(d.compared, f.paths, f.bytes/pathBytes) > d.limit {
			return nil, fmt.Errorf("more differs than the limit MaxChanges (%d)", d.limit)
		}
		f.entries = append(f.entries, e)
	}
	d.known[ids] = f
	return f, nil
}

// compare returns by name the entries that two trees do not share.
func (d *diff) compare(ctx context.Context, ids [2]object.ID) (_ map[string][2]File, err error) {
	var content [2][]byte
	for side, id := range ids {
		if id.IsZero() {
			continue
		}
		content[side], err = d.Load(ctx, id, object.TypeTree)
		if err != nil {
			return nil, err
		}
	}
	// A directory's name gets a slash, so that sorting the names gives git's order.
	differing := map[string][2]File{}
	for side := range content {
		s := object.ScanTreeChanges(d.Format, content[side], content[1-side])
		for s.Next() {
			name := string(s.Name())
			if s.Mode() == object.ModeDir {
				name += "/"
			}
			pair := differing[name]
			pair[side] = File{name, s.Mode(), s.ID()}
			differing[name] = pair
		}
		err = cmp.Or(err, treeError(ids[side], s.Err()), ctx.Err())
	}
	return differing, err
}

// JoinRenames pairs each added file with a deleted one of the same content,
// preferring one of the same base name, as "git diff -M100%" does.
func JoinRenames(changes []Change) []Change {
	type key struct {
		id   object.ID
		mode object.Mode // An executable counts as a plain file.
		base string      // Empty in the key that matches any name.
	}
	// A file has two keys, the better match first.
	keys := func(f File) [2]key {
		if f.Mode == object.ModeExecutable {
			f.Mode = object.ModeFile
		}
		return [2]key{{f.ID, f.Mode, path.Base(f.Path)}, {f.ID, f.Mode, ""}}
	}
	deleted := map[key][]*Change{}
	for i, c := range changes {
		if c.To.Path == "" {
			for _, k := range keys(c.From) {
				deleted[k] = append(deleted[k], &changes[i])
			}
		}
	}
	for i := range changes {
		c := &changes[i]
		for _, k := range keys(c.To) {
			// A deletion that is taken is left empty, and removed at the end. Under its
			// other key it then gives nothing, and the loop goes on to the next one.
			for c.From.Path == "" && len(deleted[k]) > 0 {
				deletion := deleted[k][0]
				deleted[k] = deleted[k][1:]
				c.From, deletion.From = deletion.From, File{}
			}
		}
	}
	return slices.DeleteFunc(changes, func(c Change) bool { return c == Change{} })
}

func treeError(id object.ID, err error) error {
	if err != nil {
		return fmt.Errorf("tree %s: %w", id, err)
	}
	return nil
}
