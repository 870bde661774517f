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

// pathBytes is the room for the average path of a diff that is at its limit.
const pathBytes = 256

// File is one side of a change. The zero value is an absent file.
type File struct {
	Path string
	Mode object.Mode
	ID   object.ID
}

// Change is a file that differs between two trees.
type Change struct{ From, To File }

// Diff returns the changes from one tree to another, in git's order. Either
// may be zero. It fails if more than limit files and directories differ, which
// it learns before it makes a path, and by comparing each pair of trees once.
func (h *History) Diff(ctx context.Context, from, to object.ID, limit int64, maxDepth int) ([]Change, error) {
	d := &diff{History: h, limit: limit, maxDepth: maxDepth, known: map[[2]object.ID]*folder{}}
	top, err := d.trees(ctx, [2]object.ID{from, to}, 0)
	if err != nil {
		return nil, err
	}
	return top.appendTo(nil, ""), nil
}

type diff struct {
	*History
	limit    int64
	maxDepth int
	known    map[[2]object.ID]*folder
	compared int64 // Entries that are held in known.
}

// folder is what differs between two trees, wherever they are.
type folder struct {
	entries      []difference
	paths, bytes int64 // Of all that differs in and below it.
}

// difference is a file or, if below is set, a directory. The paths of its sides are names.
type difference struct {
	name  string
	sides [2]File
	below *folder
}

func (f *folder) appendTo(changes []Change, dir string) []Change {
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

func (d *diff) trees(ctx context.Context, ids [2]object.ID, depth int) (*folder, error) {
	if f := d.known[ids]; f != nil {
		return f, nil
	} else if depth > d.maxDepth {
		return nil, reach.TooDeep(cmp.Or(ids[1], ids[0]), d.maxDepth)
	}
	differing, err := d.compare(ctx, ids)
	if err != nil {
		return nil, err
	}
	d.compared += int64(len(differing))
	f := new(folder)
	for _, name := range slices.Sorted(maps.Keys(differing)) {
		e := difference{name: name, sides: differing[name]}
		if e.sides[0] == e.sides[1] {
			continue // Only an odd mode's spelling differs.
		}
		f.paths, f.bytes = f.paths+1, f.bytes+int64(len(name))
		if strings.HasSuffix(name, "/") && d.compared <= d.limit {
			if e.below, err = d.trees(ctx, [2]object.ID{e.sides[0].ID, e.sides[1].ID}, depth+1); err != nil {
				return nil, err
			}
			f.paths, f.bytes = f.paths+e.below.paths, f.bytes+e.below.bytes+e.below.paths*int64(len(name))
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
		if !id.IsZero() {
			if content[side], err = d.Load(ctx, id, object.TypeTree); err != nil {
				return nil, err
			}
		}
	}
	// With a slash after each directory's name, byte order is git's.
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
		mode object.Mode // Executable or not is the same.
		base string      // Empty for any.
	}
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
			// A deletion that has been taken is left empty.
			for ; c.From.Path == "" && len(deleted[k]) > 0; deleted[k] = deleted[k][1:] {
				c.From, deleted[k][0].From = deleted[k][0].From, File{}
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
