// Package treeedit applies changes of paths to a tree, writing only the trees
// on their way.
//
// It works in two passes. The first checks the edits, and sorts them into a tree of
// nodes, one for each element of their paths (plan.go). That also finds edits that
// clash. The second descends the old tree along those nodes, writes the new blobs,
// and on its way back up writes each changed directory. A directory that is left
// empty disappears, as it does in git.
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
	MaxDepth int // How deeply directories may nest.

	Stat      func(context.Context, object.ID) (object.Info, error)
	ReadTree  func(context.Context, object.ID) (*object.Tree, error)
	WriteTree func(context.Context, []byte) (object.ID, error)
	WriteBlob func(context.Context, attributes.Attr, io.Reader) (object.ID, error)

	// With Attributes set, WriteBlob gets each file's odb attribute as the
	// edited tree has it.
	Attributes *attributes.Options
	Files      route.Files

	written map[*Edit]object.ID // The blob that each edit's Content was stored as.
}

// Apply returns the tree that edits make of root, which may be zero. It can be
// called again with the same edits, and reads each Content only once.
func (e *Editor) Apply(ctx context.Context, root object.ID, edits []Edit) (object.ID, error) {
	top, err := plan(edits, e.MaxDepth)
	if err != nil {
		return root, err
	}
	id, err := e.editDir(ctx, root, top, nil, "")
	if err == nil && id.IsZero() { // Only the top may be an empty tree.
		return e.WriteTree(ctx, nil)
	}
	return id, err
}

// editDir applies the edits below n to the directory id, which is zero if it is new.
// It returns the new id, or zero if the directory is left empty. rules are the
// attributes of the directory above, and path is empty or ends in a slash.
func (e *Editor) editDir(ctx context.Context, id object.ID, n *node, rules *attributes.Dir, path string) (_ object.ID, err error) {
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
		entry, err := e.editEntry(ctx, entries[name], name, n.below[name], rules, path+name)
		if err != nil {
			return err
		}
		if entry.ID.IsZero() {
			delete(entries, name)
		} else {
			entries[name] = entry
		}
		return nil
	}
	// The attributes file goes first, because it decides which ODB each other file goes to.
	if n.below[route.AttributesFile] != nil {
		if err := apply(route.AttributesFile); err != nil {
			return id, err
		}
	}
	if e.Attributes != nil {
		var file *attributes.File
		if entry := entries[route.AttributesFile]; route.Regular(entry.Mode) {
			file, err = e.Files.Load(ctx, path, entry.ID)
			if err != nil {
				return id, err
			}
		}
		rules = route.Enter(rules, path, file, e.Attributes)
	}
	for _, name := range slices.Sorted(maps.Keys(n.below)) {
		if name == route.AttributesFile {
			continue
		}
		if err := apply(name); err != nil {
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

// editEntry returns what n makes of an entry. An entry with a zero id is absent,
// both as the argument and as the result.
func (e *Editor) editEntry(ctx context.Context, entry object.TreeEntry, name string, n *node, rules *attributes.Dir, path string) (_ object.TreeEntry, err error) {
	if n.deleted {
		if entry.ID.IsZero() {
			return entry, fmt.Errorf("delete %q: %w", path, fs.ErrNotExist)
		}
		entry = object.TreeEntry{}
	}
	if n.below != nil {
		if !entry.ID.IsZero() && entry.Mode != object.ModeDir {
			return entry, fmt.Errorf("%q is not a directory: delete it in the same commit to make it one", path)
		}
		entry.ID, err = e.editDir(ctx, entry.ID, n, rules, path+"/")
		if err != nil {
			return entry, err
		}
		entry.Name, entry.Mode = name, object.ModeDir
	}
	if n.set != nil {
		entry, err = e.setEntry(ctx, entry, name, n.set, rules)
		if err != nil {
			return entry, fmt.Errorf("%q: %w", path, err)
		}
	}
	// Edits that only delete make nothing new, so they are not checked.
	if n.set != nil || n.setBelow {
		if err := checkSpecial(entry); err != nil {
			return entry, fmt.Errorf("%q: %w", path, err)
		}
	}
	return entry, nil
}

// checkSpecial refuses a .gitmodules or .gitattributes that is no plain file, as
// git's fsck would.
func checkSpecial(e object.TreeEntry) error {
	if !route.Regular(e.Mode) && (dotgit.IsModules([]byte(e.Name)) || e.Name == route.AttributesFile) {
		return errors.New("git needs this to be a plain file")
	}
	return nil
}

// setEntry returns the entry that an edit puts in the place of old, which may be absent.
func (e *Editor) setEntry(ctx context.Context, old object.TreeEntry, name string, edit *Edit, rules *attributes.Dir) (entry object.TreeEntry, err error) {
	entry = object.TreeEntry{Name: name, Mode: cmp.Or(edit.Mode, object.ModeFile), ID: edit.ID}

	// Without a mode in the edit, a file keeps the one that it has.
	if edit.Mode == 0 && !old.ID.IsZero() {
		if !route.Regular(old.Mode) {
			return entry, fmt.Errorf("it has mode %s, and so is no plain file: delete it, or give a Mode, to replace it", old.Mode)
		}
		entry.Mode = old.Mode
	}
	if edit.Content == nil {
		return entry, e.checkID(ctx, entry)
	}
	entry.ID = e.written[edit]
	if !entry.ID.IsZero() {
		return entry, nil // An earlier call of Apply has read the content.
	}

	// Symbolic links and attributes files always stay in the repository.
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

// checkID makes sure that an entry names an object that exists and suits its mode.
func (e *Editor) checkID(ctx context.Context, entry object.TreeEntry) error {
	if f := entry.ID.Format(); f != e.Format {
		return fmt.Errorf("%s is a %s id, and the repository has %s ids", entry.ID, f, e.Format)
	}
	if entry.Mode == object.ModeSubmodule {
		return nil // Its commit is in another repository.
	}
	info, err := e.Stat(ctx, entry.ID)
	if err != nil {
		return err
	}
	if info.Type != entry.Mode.Type() {
		return fmt.Errorf("%s is a %s, which mode %s cannot name", entry.ID, info.Type, entry.Mode)
	}
	if info.Type == object.TypeTree && info.Size == 0 {
		// The empty tree can be read without being stored, but fsck wants it stored.
		_, err = e.WriteTree(ctx, nil)
	}
	return err
}
