// Package route finds the "odb" attribute of the blobs in many related trees,
// at a cost that follows what differs between them.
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

	// Found is called at least once for each blob and attribute it has
	// somewhere. Symbolic links and attributes files are left out.
	Found func(id object.ID, attr attributes.Attr) error

	// Override, if set, returns another .gitattributes for a directory, which is
	// "" or ends in a slash. Where these say something of a path, they win.
	Override func(ctx context.Context, dir string) (*attributes.File, error)

	trees  map[object.ID]*tree
	seen   map[visit]bool
	latest map[string]walked // By directory.
}

type tree struct {
	rules  object.ID
	visits int
}

// rules are those in force in a directory: the trees' own, and the override.
type rules struct {
	own, override *attributes.Dir
	size          int64 // Of the trees' own files.
}

type rulesKey [2]attributes.Key

func (r rules) key() rulesKey {
	if r.override == nil {
		return rulesKey{r.own.Key()}
	}
	return rulesKey{r.own.Key(), r.override.Key()}
}

func (r rules) get(name string) attributes.Attr {
	if r.override != nil {
		if attr := r.override.Get(name, Attribute); attr.State != attributes.Unspecified {
			return attr
		}
	}
	return r.own.Get(name, Attribute)
}

func (r rules) cost(name string) int64 {
	if r.override == nil {
		return r.own.Cost(name)
	}
	return r.own.Cost(name) + r.override.Cost(name)
}

type visit struct {
	tree object.ID
	key  rulesKey
}

type walked struct {
	key     rulesKey
	content []byte
}

// Walk reports what is new in one more root tree.
func (w *Walker) Walk(ctx context.Context, root object.ID) error {
	if w.trees == nil {
		w.trees, w.seen, w.latest = map[object.ID]*tree{}, map[visit]bool{}, map[string]walked{}
	}
	return w.walk(ctx, root, rules{}, "")
}

func (w *Walker) walk(ctx context.Context, id object.ID, parent rules, dir string) (err error) {
	if len(dir) > maxPath {
		return nil
	}
	var content []byte
	t := w.trees[id]
	if t == nil {
		if content, err = w.Tree(ctx, id); content == nil || err != nil {
			return err
		}
		t = &tree{rules: w.rulesOf(content)}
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
	if t.visits++; content == nil {
		if content, err = w.Tree(ctx, id); err != nil {
			return err
		}
	}
	// What the last tree here had too, under the same rules, has been reported.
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
		switch err = w.Files.Budget.Match(here.cost(name)); {
		case err != nil:
			err = fmt.Errorf("%s: %w", AttributesFile, err)
		case s.Mode() == object.ModeDir:
			err = w.walk(ctx, s.ID(), here, dir+name)
		case Regular(s.Mode()) && name != AttributesFile:
			w.doubtName(dir, name, s.ID())
			err = w.Found(s.ID(), here.get(name))
		}
	}
	w.latest[dir] = walked{v.key, content}
	if err == nil && s.Err() != nil {
		err = fmt.Errorf("tree %s: %w", id, s.Err())
	}
	return err
}

// doubtName warns of a file that was surely meant to be an attributes file.
func (w *Walker) doubtName(dir, name string, id object.ID) {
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

func (w *Walker) enter(ctx context.Context, t *tree, parent rules, dir string) (here rules, err error) {
	file, err := w.Files.Load(ctx, dir, t.rules)
	if err != nil {
		return here, err
	}
	here.size = parent.size + w.Files.parsed[t.rules].size
	if err := w.Files.fits(here.size); err != nil {
		return here, fmt.Errorf("%s: %w", dir+AttributesFile, err)
	}
	if here.own = Enter(parent.own, dir, file, w.Options); w.Override != nil {
		file, err = w.Override(ctx, dir)
		here.override = Enter(parent.override, dir, file, w.Options)
	}
	return here, err
}

// Enter returns the rules in dir, which is the top if parent is nil.
func Enter(parent *attributes.Dir, dir string, file *attributes.File, opts *attributes.Options) *attributes.Dir {
	if parent == nil {
		return attributes.New(file, opts)
	}
	return parent.Enter(path.Base(dir), file)
}

// rulesOf returns the id of a tree's attributes file, or zero.
func (w *Walker) rulesOf(content []byte) object.ID {
	for s := object.ScanTree(w.Format, content); s.Next() && string(s.Name()) <= AttributesFile; {
		if string(s.Name()) == AttributesFile && Regular(s.Mode()) {
			return s.ID()
		}
	}
	return object.ID{}
}

// Regular reports whether a mode is that of a file that can be routed.
func Regular(m object.Mode) bool { return m == object.ModeFile || m == object.ModeExecutable }
