// Package route finds the "odb" attribute of the blobs in many related trees, such
// as those of all commits of a push. The caller then chooses each blob's ODB.
//
// A blob's attribute depends on its path and on the .gitattributes files in the
// directories above it, so a [Walker] descends from each root tree and carries the
// rules in force. Two shortcuts make the cost follow what differs between the trees:
//
//   - A tree is walked only once under the same rules.
//   - A tree is compared with the last one that was walked in the same directory. If
//     the rules are the same, the entries that both have are skipped.
//
// The trees come from peers, so the work is bounded: see [Files] and package
// patterncost.
package route

import (
	"context"
	"fmt"
	"path"
	"strings"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/object"
)

const (
	// Attribute names a path's ODB.
	Attribute = "odb"

	// AttributesFile is never routed, so that routing needs no download.
	AttributesFile = ".gitattributes"

	// Crafted trees could make a walk endless. Blobs that lie past these
	// bounds are not reported, and so stay in the repository.
	maxPath     = 4096 // Bytes in a directory's path.
	maxRuleSets = 256  // Different sets of rules that one tree is walked under.
)

// Walker reports blobs with their attribute. It is not safe for concurrent use.
type Walker struct {
	Format  object.Format
	Options *attributes.Options
	Files   Files

	// Tree returns a tree's content, or nil if the walk need not enter it.
	Tree func(ctx context.Context, id object.ID) ([]byte, error)

	// Found is called with a blob and its attribute. A blob may have different
	// attributes at different paths, and each is reported at least once. Symbolic
	// links and attributes files are left out.
	Found func(id object.ID, attr attributes.Attr) error

	// Override, if set, returns a second .gitattributes for the directory dir, which
	// is "" or ends in a slash. If these files specify the attribute of a path, they
	// win over the files in the trees.
	Override func(ctx context.Context, dir string) (*attributes.File, error)

	trees  map[object.ID]*tree
	seen   map[visit]bool
	latest map[string]walked // The last tree that was walked in each directory.
}

// tree is what a Walker remembers of a tree that it has read.
type tree struct {
	attributesID object.ID // Its .gitattributes blob, or zero.
	visits       int       // How many sets of rules it has been walked under.
}

// rules are those in force in a directory: the trees' own, and the override.
type rules struct {
	own, override *attributes.Dir
	size          int64 // The total bytes of the trees' own files along the path.
}

// rulesKey is equal for two sets of rules only if they give the same attributes.
type rulesKey [2]attributes.Key

func (r rules) key() rulesKey {
	if r.override == nil {
		return rulesKey{r.own.Key()}
	}
	return rulesKey{r.own.Key(), r.override.Key()}
}

// get returns the odb attribute of an entry of the directory.
func (r rules) get(name string) attributes.Attr {
	if r.override != nil {
		if attr := r.override.Get(name, Attribute); attr.State != attributes.Unspecified {
			return attr
		}
	}
	return r.own.Get(name, Attribute)
}

// cost returns the steps that get takes for a name.
func (r rules) cost(name string) int64 {
	if r.override == nil {
		return r.own.Cost(name)
	}
	return r.own.Cost(name) + r.override.Cost(name)
}

// visit is a tree and the rules that it was walked under.
type visit struct {
	tree object.ID
	key  rulesKey
}

// walked is a tree's content and the rules that it was walked under.
type walked struct {
	key     rulesKey
	content []byte
}

// Walk reports the blobs below one more root tree. It may skip what earlier calls
// have reported.
func (w *Walker) Walk(ctx context.Context, root object.ID) error {
	if w.trees == nil {
		w.trees, w.seen, w.latest = map[object.ID]*tree{}, map[visit]bool{}, map[string]walked{}
	}
	return w.walk(ctx, root, rules{}, "")
}

// walk reports the blobs in and below the tree id, which is at dir. The rules in
// force in the directory above are parent.
func (w *Walker) walk(ctx context.Context, id object.ID, parent rules, dir string) (err error) {
	if len(dir) > maxPath {
		return nil
	}
	// A known tree is not read again until it turns out that its rules are new.
	var content []byte
	t := w.trees[id]
	if t == nil {
		content, err = w.Tree(ctx, id)
		if err != nil || content == nil {
			return err
		}
		t = &tree{attributesID: w.findAttributesFile(content)}
		w.trees[id] = t
	}
	here, err := w.enter(ctx, t, parent, dir)
	if err != nil {
		return err
	}
	v := visit{id, here.key()}
	if w.seen[v] || t.visits == maxRuleSets || ctx.Err() != nil {
		return ctx.Err()
	}
	w.seen[v] = true
	t.visits++
	if content == nil {
		content, err = w.Tree(ctx, id)
		if err != nil {
			return err
		}
	}
	// Entries that the last tree in this directory had too, under the same rules, have
	// been reported already.
	var before []byte
	if last := w.latest[dir]; last.key == v.key {
		before = last.content
	}
	s := object.ScanTreeChanges(w.Format, content, before)
	for err == nil && s.Next() {
		name := string(s.Name())
		if s.Mode() == object.ModeDir {
			name += "/"
		}
		err = w.Files.Budget.Match(here.cost(name))
		switch {
		case err != nil:
			err = fmt.Errorf("%s: %w", AttributesFile, err)
		case s.Mode() == object.ModeDir:
			err = w.walk(ctx, s.ID(), here, dir+name)
		case Regular(s.Mode()) && name != AttributesFile:
			w.warnIfMisnamed(dir, name, s.ID())
			err = w.Found(s.ID(), here.get(name))
		}
	}
	w.latest[dir] = walked{v.key, content}
	if err == nil && s.Err() != nil {
		err = fmt.Errorf("tree %s: %w", id, s.Err())
	}
	return err
}

// warnIfMisnamed warns of a file that was surely meant to be an attributes file.
func (w *Walker) warnIfMisnamed(dir, name string, id object.ID) {
	if !strings.EqualFold(strings.TrimSuffix(name, ".txt"), AttributesFile) {
		return
	}
	warning := attributes.Warning{File: dir + name, Cause: "ignored: the name must be exactly " + AttributesFile}
	if w.Options.Warn != nil {
		w.Options.Warn(warning)
	}
	if w.Files.Parsed != nil {
		w.Files.Parsed(id, &attributes.File{Warnings: []attributes.Warning{warning}})
	}
}

// enter returns the rules in force in dir, where the tree t is.
func (w *Walker) enter(ctx context.Context, t *tree, parent rules, dir string) (here rules, err error) {
	file, err := w.Files.Load(ctx, dir, t.attributesID)
	if err != nil {
		return here, err
	}
	here.size = parent.size + w.Files.cache[t.attributesID].size
	if err := w.Files.checkSize(here.size); err != nil {
		return here, fmt.Errorf("%s: %w", dir+AttributesFile, err)
	}
	here.own = Enter(parent.own, dir, file, w.Options)
	if w.Override == nil {
		return here, nil
	}
	override, err := w.Override(ctx, dir)
	if err != nil {
		return here, err
	}
	here.override = Enter(parent.override, dir, override, w.Options)
	return here, nil
}

// Enter returns the rules in force in dir, given those of its parent and its own
// .gitattributes file, which may be nil. For the top directory, parent is nil.
func Enter(parent *attributes.Dir, dir string, file *attributes.File, opts *attributes.Options) *attributes.Dir {
	if parent == nil {
		return attributes.New(file, opts)
	}
	return parent.Enter(path.Base(dir), file)
}

// findAttributesFile returns the id of a tree's attributes file, or zero.
func (w *Walker) findAttributesFile(content []byte) object.ID {
	// Entries are sorted, so the search ends at the first name that comes later.
	s := object.ScanTree(w.Format, content)
	for s.Next() && string(s.Name()) <= AttributesFile {
		if string(s.Name()) == AttributesFile && Regular(s.Mode()) {
			return s.ID()
		}
	}
	return object.ID{}
}

// Regular reports whether a mode is that of a file that can be routed.
func Regular(m object.Mode) bool { return m == object.ModeFile || m == object.ModeExecutable }
