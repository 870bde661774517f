package connect

import (
	"context"
	"errors"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// Walk follows links from some tips. It is not safe for concurrent use.
type Walk struct {
	// Source.Read finds the commits, trees and tags that the View lacks.
	// Its MaxTreeDepth must be set.
	Source reach.Source

	// Stat describes an object that the View lacks.
	Stat func(context.Context, object.ID) (object.Info, error)

	// From appends its results to these. It does not follow the links of an object
	// in a promisor pack.
	Blobs   []object.ID // The blobs that the View lacks, which an ODB may have.
	Missing []object.ID // The other objects that are nowhere.

	seen map[object.ID]object.Type // The trees and blobs that have been checked.
}

// From checks the objects that tips reach and known do not. All that known reach
// must be present. An absent object goes into w.Blobs or w.Missing. From fails if
// an object is malformed, or does not have the type that a link to it says.
func (w *Walk) From(ctx context.Context, tips, known []object.ID) error {
	w.seen = map[object.ID]object.Type{}
	var heads []object.ID
	for _, id := range tips {
		commit, err := w.checkTip(ctx, id)
		if err != nil {
			return err
		}
		if !commit.IsZero() {
			heads = append(heads, commit)
		}
	}
	commits, err := reach.NewCommits(ctx, w.Source, heads, known)
	if absent, ok := errors.AsType[*object.NotFoundError](err); ok {
		w.Missing = append(w.Missing, absent.ID)
		return nil
	}
	if err != nil {
		return err
	}
	return w.checkCommits(ctx, commits)
}

// checkCommits checks each commit's tree against that of its first parent. Parents
// come first in the list. So the parent's tree is whole, or its gaps have been reported.
func (w *Walk) checkCommits(ctx context.Context, commits []reach.Commit) error {
	trees := make(map[object.ID]object.ID, len(commits))
	for _, c := range commits {
		trees[c.ID] = c.Tree
		promised, err := w.inPromisorPack(c.ID)
		if err != nil {
			return err
		}
		if promised {
			continue
		}
		var base object.ID
		if len(c.Parents) > 0 {
			base = trees[c.Parents[0]]
			if base.IsZero() { // The parent is an old commit.
				base = w.treeOf(ctx, c.Parents[0])
			}
		}
		if err := w.checkTree(ctx, c.Tree, base, 0); err != nil {
			return err
		}
	}
	return nil
}

// treeOf returns a commit's tree, or zero if the commit cannot be read. That is no
// error, because without a base a check is only slower.
func (w *Walk) treeOf(ctx context.Context, commit object.ID) object.ID {
	t, data, err := w.Source.View.Bytes(ctx, commit)
	if err != nil || t != object.TypeCommit {
		return object.ID{}
	}
	var c object.CommitLinks
	if err := c.Parse(w.Source.Format, data); err != nil {
		return object.ID{}
	}
	return c.Tree
}

// checkTip follows tags from a tip. If they lead to a commit it returns that, for
// the caller to check. Anything else it checks itself, and returns zero.
func (w *Walk) checkTip(ctx context.Context, id object.ID) (object.ID, error) {
	var none object.ID
	var want object.Type // What the last tag says that id is.
	for {
		t, err := w.typeOf(ctx, id)
		switch {
		case errors.Is(err, object.ErrNotFound):
			w.Missing = append(w.Missing, id)
			return none, nil
		case err != nil:
			return none, err
		case want != 0 && t != want:
			return none, wrongType(id, t, want)
		}
		if promised, err := w.inPromisorPack(id); promised || err != nil {
			return none, err
		}
		switch t {
		case object.TypeCommit:
			return id, nil
		case object.TypeTree:
			return none, w.checkTree(ctx, id, none, 0)
		case object.TypeBlob:
			return none, w.checkBlob(ctx, id)
		}
		tag, err := w.load(ctx, id, t)
		if err != nil {
			return none, err
		}
		err = Named(w.Source.Format, t, tag, nil, func(target object.ID, t object.Type) { id, want = target, t })
		if err != nil {
			return none, err
		}
	}
}

func (w *Walk) typeOf(ctx context.Context, id object.ID) (object.Type, error) {
	info, err := w.Source.View.Stat(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		info, err = w.Stat(ctx, id)
	}
	return info.Type, err
}

func (w *Walk) inPromisorPack(id object.ID) (bool, error) {
	p, err := w.Source.View.Packed(id)
	return p != nil && p.Has(".promisor"), err
}

func wrongType(id object.ID, is, want object.Type) error {
	return fmt.Errorf("%w: object %s is a %s, but is named as a %s", object.ErrCorrupt, id, is, want)
}

// load returns an object's content. It asks for the type first, so that a huge blob
// is not loaded by mistake.
func (w *Walk) load(ctx context.Context, id object.ID, want object.Type) ([]byte, error) {
	t, err := w.typeOf(ctx, id)
	if err != nil {
		return nil, err
	}
	if t != want {
		return nil, wrongType(id, t, want)
	}
	_, data, err := w.Source.View.Bytes(ctx, id)
	if !errors.Is(err, object.ErrNotFound) {
		return data, err
	}
	r, err := w.Source.Read(ctx, id)
	if err != nil {
		return nil, err
	}
	return local.ReadAll(r)
}

// markSeen notes that id is being checked as an object of type t, and reports whether
// it has been seen before. It fails if that was as another type.
func (w *Walk) markSeen(id object.ID, t object.Type) (seenBefore bool, err error) {
	earlier, ok := w.seen[id]
	if !ok {
		w.seen[id] = t
		return false, nil
	}
	if earlier != t {
		return true, wrongType(id, earlier, t)
	}
	return true, nil
}

func (w *Walk) checkBlob(ctx context.Context, id object.ID) error {
	if seenBefore, err := w.markSeen(id, object.TypeBlob); seenBefore {
		return err
	}
	info, err := w.Source.View.Stat(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		w.Blobs = append(w.Blobs, id)
		return nil
	}
	if err != nil {
		return err
	}
	if info.Type != object.TypeBlob {
		return wrongType(id, info.Type, object.TypeBlob)
	}
	return nil
}

// checkTree checks the entries that a tree has and base has not. base is a tree
// that has been checked, or zero.
func (w *Walk) checkTree(ctx context.Context, id, base object.ID, depth int) error {
	if seenBefore, err := w.markSeen(id, object.TypeTree); seenBefore {
		return err
	}
	if id == base {
		return nil
	}
	if depth > w.Source.MaxTreeDepth {
		return reach.TooDeep(id, w.Source.MaxTreeDepth)
	}
	if promised, err := w.inPromisorPack(id); promised || err != nil {
		return err
	}
	content, err := w.load(ctx, id, object.TypeTree)
	if errors.Is(err, object.ErrNotFound) {
		w.Missing = append(w.Missing, id)
		return nil
	}
	if err != nil {
		return err
	}
	var baseContent []byte
	if !base.IsZero() {
		_, baseContent, _ = w.Source.View.Bytes(ctx, base) // Without it, every entry is checked.
	}
	if err := ctx.Err(); err != nil {
		return err
	}

	// A changed directory is in turn compared with what base has under the same name.
	replaced := w.subtrees(baseContent, content)
	s := object.ScanTreeChanges(w.Source.Format, content, baseContent)
	for s.Next() {
		switch s.Mode().Type() {
		case object.TypeTree:
			err = w.checkTree(ctx, s.ID(), replaced[string(s.Name())], depth+1)
		case object.TypeBlob:
			err = w.checkBlob(ctx, s.ID())
		}
		if err != nil {
			return err
		}
	}
	if err := s.Err(); err != nil {
		return fmt.Errorf("tree %s: %w", id, err)
	}
	return nil
}

// subtrees returns by name the directories of a tree that other lacks, or has with
// another id.
func (w *Walk) subtrees(tree, other []byte) map[string]object.ID {
	dirs := map[string]object.ID{}
	for s := object.ScanTreeChanges(w.Source.Format, tree, other); s.Next(); {
		if s.Mode() == object.ModeDir {
			dirs[string(s.Name())] = s.ID()
		}
	}
	return dirs
}
