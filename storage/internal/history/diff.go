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
)

// maxPath keeps crafted trees from making paths, and the stack, huge.
const maxPath = 8192

// File is one side of a change. The zero value is an absent file.
type File struct {
	Path string
	Mode object.Mode
	ID   object.ID
}

// Change is a file that differs between two trees.
type Change struct{ From, To File }

// Diff returns the changes from one tree to another, in git's order. Either
// may be zero. It fails once more than limit files and directories differ.
func (h *History) Diff(ctx context.Context, from, to object.ID, limit int) ([]Change, error) {
	d := &diff{History: h, limit: limit}
	err := d.trees(ctx, [2]object.ID{from, to}, "")
	return d.changes, err
}

type diff struct {
	*History
	changes      []Change
	count, limit int
}

func (d *diff) trees(ctx context.Context, ids [2]object.ID, dir string) (err error) {
	if len(dir) > maxPath {
		return fmt.Errorf("a path is longer than the limit of %d bytes", maxPath)
	}
	var content [2][]byte
	for side, id := range ids {
		if !id.IsZero() {
			if content[side], err = d.Load(ctx, id, object.TypeTree); err != nil {
				return err
			}
		}
	}
	// With a slash after each directory's name, byte order is git's.
	differing := map[string][2]File{}
	for side := range content {
		s := object.ScanTreeChanges(d.Format, content[side], content[1-side])
		for s.Next() {
			name := dir + string(s.Name())
			if s.Mode() == object.ModeDir {
				name += "/"
			}
			pair := differing[name]
			pair[side] = File{name, s.Mode(), s.ID()}
			differing[name] = pair
		}
		err = cmp.Or(err, treeError(ids[side], s.Err()), ctx.Err())
	}
	if d.count += len(differing); d.count > d.limit {
		return fmt.Errorf("more paths differ than the limit of %d (MaxChanges)", d.limit)
	}
	for _, name := range slices.Sorted(maps.Keys(differing)) {
		switch pair := differing[name]; {
		case err != nil || pair[0] == pair[1]: // Only an odd mode's spelling differs.
		case strings.HasSuffix(name, "/"):
			err = d.trees(ctx, [2]object.ID{pair[0].ID, pair[1].ID}, name)
		default:
			d.changes = append(d.changes, Change{pair[0], pair[1]})
		}
	}
	return err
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
