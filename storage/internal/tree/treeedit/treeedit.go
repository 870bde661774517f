// Package treeedit applies changes of paths to a tree, writing only the trees
// on their way.
package treeedit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/internal/dotgit"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/odb/route"
)

// Edit sets or deletes one path; see storage.Change.
type Edit struct {
	Path    string
	Content io.Reader
	ID      object.ID
	Delete  bool
	Mode    object.Mode
}

// Editor writes edited trees. It is not safe for concurrent use.
type Editor struct {
	Format   object.Format
	MaxDepth int // Of directories.

	Stat      func(context.Context, object.ID) (object.Info, error)
	ReadTree  func(context.Context, object.ID) (*object.Tree, error)
	WriteTree func(context.Context, []byte) (object.ID, error)
	WriteBlob func(context.Context, attributes.Attr, io.Reader) (object.ID, error)

	// With Attributes set, WriteBlob gets each file's odb attribute as the
	// edited tree has it.
	Attributes *attributes.Options
	Files      route.Files

	written map[*Edit]object.ID
}

// node is what happens at a path, in this order: it is deleted, the paths below
// it are edited, and it is set.
type node struct {
	deleted bool
	below   map[string]*node
	filled  bool // Something below is set.
	set     *Edit
}

// Apply returns the tree that edits make of root, which may be zero. It can be
// called again with the same edits, and reads each Content only once.
func (e *Editor) Apply(ctx context.Context, root object.ID, edits []Edit) (object.ID, error) {
	top := new(node)
	for i, edit := range edits {
		if !edit.Delete && strings.Count(edit.Path, "/") > e.MaxDepth {
			return root, fmt.Errorf("%.100q is nested deeper than the limit MaxTreeDepth or core.maxTreeDepth (%d)", edit.Path, e.MaxDepth)
		} else if err := top.add(&edits[i]); err != nil {
			return root, fmt.Errorf("%q: %w", edit.Path, err)
		}
	}
	id, err := e.dir(ctx, root, top, nil, "")
	if err == nil && id.IsZero() {
		return e.WriteTree(ctx, nil)
	}
	return id, err
}

func (n *node) add(edit *Edit) error {
	if err := edit.check(); err != nil {
		return err
	}
	clash := errors.New("another change has this path, or needs a directory where one puts a file")
	for name := range strings.SplitSeq(edit.Path, "/") {
		climbs := !edit.Delete && strings.Contains(`\`+name+`\`, `\..\`) // On Windows.
		if name == "" || name == "." || name == ".." || climbs || strings.ContainsRune(name, 0) || dotgit.Is([]byte(name)) {
			return fmt.Errorf("%q cannot be part of a path", name)
		} else if n.set != nil && !edit.Delete {
			return clash
		}
		if n.filled = n.filled || !edit.Delete; n.below == nil {
			n.below = map[string]*node{}
		}
		if n.below[name] == nil {
			n.below[name] = new(node)
		}
		n = n.below[name]
	}
	switch {
	case edit.Delete && !n.deleted:
		n.deleted = true
	case !edit.Delete && n.set == nil && !n.filled:
		n.set = edit
	default:
		return clash
	}
	return nil
}

func (e *Edit) check() error {
	content, id := e.Content != nil, !e.ID.IsZero()
	modes := []object.Mode{0, object.ModeFile, object.ModeExecutable, object.ModeSymlink}
	if id {
		modes = append(modes, object.ModeDir, object.ModeSubmodule)
	}
	switch {
	case content && id || (content || id) == e.Delete:
		return errors.New("a change needs exactly one of Content, ID and Delete")
	case !slices.Contains(modes, e.Mode):
		return fmt.Errorf("mode %s is not one that this change can have", e.Mode)
	}
	return nil
}

// dir edits one directory and returns its id, or zero if it is left empty.
func (e *Editor) dir(ctx context.Context, id object.ID, n *node, rules *attributes.Dir, path string) (_ object.ID, err error) {
	entries := map[string]object.TreeEntry{}
	if !id.IsZero() {
		tree, err := e.ReadTree(ctx, id)
		if err != nil {
			return id, err
		}
		for _, entry := range tree.Entries {
			entries[entry.Name] = entry
		}
	}
	apply := func(name string) error {
		entry, err := e.entry(ctx, entries[name], name, n.below[name], rules, path+name)
		if entries[name] = entry; entry.ID.IsZero() {
			delete(entries, name)
		}
		return err
	}
	// The attributes file goes first, because it decides where the others go.
	if n.below[route.AttributesFile] != nil {
		if err := apply(route.AttributesFile); err != nil {
			return id, err
		}
	}
	if e.Attributes != nil {
		var file *attributes.File
		if entry := entries[route.AttributesFile]; route.Regular(entry.Mode) {
			if file, err = e.Files.Load(ctx, path, entry.ID); err != nil {
				return id, err
			}
		}
		rules = route.Enter(rules, path, file, e.Attributes)
	}
	for _, name := range slices.Sorted(maps.Keys(n.below)) {
		if name == route.AttributesFile {
			continue
		} else if err := apply(name); err != nil {
			return id, err
		}
	}
	if len(entries) == 0 {
		return object.ID{}, nil
	}
	tree := object.Tree{Entries: slices.Collect(maps.Values(entries))}
	tree.Sort()
	return e.WriteTree(ctx, tree.Encode())
}

// entry returns what becomes of an entry. One with a zero id is absent.
func (e *Editor) entry(ctx context.Context, entry object.TreeEntry, name string, n *node, rules *attributes.Dir, path string) (_ object.TreeEntry, err error) {
	if n.deleted && entry.ID.IsZero() {
		return entry, fmt.Errorf("delete %q: %w", path, fs.ErrNotExist)
	} else if n.deleted {
		entry = object.TreeEntry{}
	}
	if n.below != nil {
		if !entry.ID.IsZero() && entry.Mode != object.ModeDir {
			return entry, fmt.Errorf("%q is not a directory: delete it in the same commit to make it one", path)
		} else if entry.ID, err = e.dir(ctx, entry.ID, n, rules, path+"/"); err != nil {
			return entry, err
		}
		entry.Name, entry.Mode = name, object.ModeDir
	}
	if n.set != nil {
		entry, err = e.set(ctx, entry, name, n.set, rules)
	}
	if err == nil && (n.set != nil || n.filled) {
		err = checkSpecial(entry)
	}
	if err != nil {
		return entry, fmt.Errorf("%q: %w", path, err)
	}
	return entry, nil
}

// checkSpecial refuses what git's fsck objects to at the names of git's own files.
func checkSpecial(e object.TreeEntry) error {
	if !route.Regular(e.Mode) && (dotgit.IsModules([]byte(e.Name)) || e.Name == route.AttributesFile) {
		return errors.New("git needs this to be a plain file")
	}
	return nil
}

func (e *Editor) set(ctx context.Context, old object.TreeEntry, name string, edit *Edit, rules *attributes.Dir) (entry object.TreeEntry, err error) {
	entry = object.TreeEntry{Name: name, Mode: cmp.Or(edit.Mode, object.ModeFile), ID: edit.ID}
	switch {
	case edit.Mode != 0 || old.ID.IsZero():
	case route.Regular(old.Mode):
		entry.Mode = old.Mode
	default:
		return entry, fmt.Errorf("it has mode %s, and so is no plain file: delete it, or give a Mode, to replace it", old.Mode)
	}
	if edit.Content == nil {
		return entry, e.checkID(ctx, entry)
	} else if entry.ID = e.written[edit]; !entry.ID.IsZero() {
		return entry, nil
	}
	attr := attributes.Attr{State: attributes.Unset}
	if rules != nil && route.Regular(entry.Mode) && name != route.AttributesFile {
		attr = rules.Get(name, route.Attribute)
	}
	if e.written == nil {
		e.written = map[*Edit]object.ID{}
	}
	entry.ID, err = e.WriteBlob(ctx, attr, edit.Content)
	e.written[edit] = entry.ID
	return entry, err
}

func (e *Editor) checkID(ctx context.Context, entry object.TreeEntry) error {
	if f := entry.ID.Format(); f != e.Format {
		return fmt.Errorf("%s is a %s id, and the repository has %s ids", entry.ID, f, e.Format)
	} else if entry.Mode == object.ModeSubmodule {
		return nil
	}
	info, err := e.Stat(ctx, entry.ID)
	switch {
	case err != nil:
	case info.Type != entry.Mode.Type():
		err = fmt.Errorf("%s is a %s, which mode %s cannot name", entry.ID, info.Type, entry.Mode)
	case info.Type == object.TypeTree && info.Size == 0:
		_, err = e.WriteTree(ctx, nil) // It can be read without being stored, but fsck wants it.
	}
	return err
}
