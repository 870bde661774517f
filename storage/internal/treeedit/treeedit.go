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
	"github.com/gitkeel/gitkeel/storage/internal/route"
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
	Stat      func(context.Context, object.ID) (object.Info, error)
	ReadTree  func(context.Context, object.ID) (*object.Tree, error)
	WriteTree func(context.Context, []byte) (object.ID, error)
	WriteBlob func(context.Context, attributes.Attr, io.Reader) (object.ID, error)

	// With Attributes set, WriteBlob gets each file's odb attribute as the
	// edited tree has it.
	Attributes *attributes.Options
	Files      route.Files
}

// node is a path with its edit, the edits below it, or a deletion and then those.
type node struct {
	edit  *Edit
	below map[string]*node
}

// Apply returns the tree that edits make of root, which may be zero.
func (e *Editor) Apply(ctx context.Context, root object.ID, edits []Edit) (object.ID, error) {
	top := new(node)
	for i := range edits {
		if err := top.add(&edits[i]); err != nil {
			return root, fmt.Errorf("%q: %w", edits[i].Path, err)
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
		if name == "" || name == "." || name == ".." || strings.ContainsRune(name, 0) || dotgit.Is([]byte(name)) {
			return fmt.Errorf("%q cannot be part of a path", name)
		} else if n.edit != nil && !n.edit.Delete {
			return clash
		}
		if n.below == nil {
			n.below = map[string]*node{}
		}
		if n.below[name] == nil {
			n.below[name] = new(node)
		}
		n = n.below[name]
	}
	if n.edit != nil || n.below != nil && !edit.Delete {
		return clash
	}
	n.edit = edit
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
	case e.Mode == object.ModeSymlink && dotgit.IsModules([]byte(e.Path[strings.LastIndexByte(e.Path, '/')+1:])):
		return errors.New("git refuses a .gitmodules that is a symbolic link")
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
func (e *Editor) entry(ctx context.Context, old object.TreeEntry, name string, n *node, rules *attributes.Dir, path string) (_ object.TreeEntry, err error) {
	switch {
	case n.edit == nil:
	case !n.edit.Delete:
		entry, err := e.set(ctx, old, name, n.edit, rules)
		if err != nil {
			err = fmt.Errorf("%q: %w", path, err)
		}
		return entry, err
	case old.ID.IsZero():
		return old, fmt.Errorf("delete %q: %w", path, fs.ErrNotExist)
	default:
		old = object.TreeEntry{}
	}
	if n.below == nil {
		return old, nil
	} else if !old.ID.IsZero() && old.Mode != object.ModeDir {
		return old, fmt.Errorf("%q is not a directory: delete it in the same commit to make it one", path)
	}
	old.Name, old.Mode = name, object.ModeDir
	old.ID, err = e.dir(ctx, old.ID, n, rules, path+"/")
	return old, err
}

func (e *Editor) set(ctx context.Context, old object.TreeEntry, name string, edit *Edit, rules *attributes.Dir) (entry object.TreeEntry, err error) {
	entry = object.TreeEntry{Name: name, Mode: cmp.Or(edit.Mode, object.ModeFile), ID: edit.ID}
	if edit.Mode == 0 && route.Regular(old.Mode) {
		entry.Mode = old.Mode
	}
	switch {
	case old.Mode == object.ModeDir && edit.Mode == 0:
		return entry, errors.New("it is a directory: give a Mode to replace it")
	case edit.Content != nil:
		attr := attributes.Attr{State: attributes.Unset}
		if rules != nil && route.Regular(entry.Mode) && name != route.AttributesFile {
			attr = rules.Get(name, route.Attribute)
		}
		entry.ID, err = e.WriteBlob(ctx, attr, edit.Content)
	case entry.Mode != object.ModeSubmodule:
		var info object.Info
		if info, err = e.Stat(ctx, edit.ID); err == nil && info.Type != entry.Mode.Type() {
			err = fmt.Errorf("%s is a %s, which mode %s cannot name", edit.ID, info.Type, entry.Mode)
		}
	}
	return entry, err
}
