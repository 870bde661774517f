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

	// The results. What an object in a promisor pack names is not followed.
	Blobs   []object.ID // Those that the View lacks, which an ODB may have.
	Missing []object.ID // The other objects that are nowhere.

	seen map[object.ID]object.Type
}

// From checks what tips reach and known, which are whole, do not. It fails if
// an object is malformed or has not the type that names it.
func (w *Walk) From(ctx context.Context, tips, known []object.ID) error {
	w.seen = map[object.ID]object.Type{}
	var heads []object.ID
	for _, id := range tips {
		if commit, err := w.tip(ctx, id); err != nil {
			return err
		} else if !commit.IsZero() {
			heads = append(heads, commit)
		}
	}
	commits, err := reach.NewCommits(ctx, w.Source, heads, known)
	if absent, ok := errors.AsType[*object.NotFoundError](err); ok {
		w.Missing = append(w.Missing, absent.ID)
		return nil
	} else if err != nil {
		return err
	}
	// Parents come first, so the tree that each is compared with is whole, or
	// its gaps have been reported.
	trees := make(map[object.ID]object.ID, len(commits))
	for _, c := range commits {
		trees[c.ID] = c.Tree
		if promised, err := w.promised(c.ID); err != nil {
			return err
		} else if promised {
			continue
		}
		var base object.ID
		if len(c.Parents) > 0 {
			if base = trees[c.Parents[0]]; base.IsZero() {
				base = w.treeOf(ctx, c.Parents[0])
			}
		}
		if err := w.tree(ctx, c.Tree, base, 0); err != nil {
			return err
		}
	}
	return nil
}

// treeOf returns a commit's tree, or zero: without a base a check is only slower.
func (w *Walk) treeOf(ctx context.Context, commit object.ID) object.ID {
	var c object.CommitLinks
	if t, data, err := w.Source.View.Bytes(ctx, commit); err != nil || t != object.TypeCommit || c.Parse(w.Source.Format, data) != nil {
		return object.ID{}
	}
	return c.Tree
}

// tip checks all that a tip leads to, except for a commit, which it returns.
func (w *Walk) tip(ctx context.Context, id object.ID) (commit object.ID, err error) {
	for want := object.Type(0); ; {
		t, err := w.typeOf(ctx, id)
		switch {
		case errors.Is(err, object.ErrNotFound):
			w.Missing = append(w.Missing, id)
			return commit, nil
		case err != nil:
			return commit, err
		case want != 0 && t != want:
			return commit, wrongType(id, t, want)
		}
		if promised, err := w.promised(id); promised || err != nil {
			return commit, err
		}
		switch t {
		case object.TypeCommit:
			return id, nil
		case object.TypeTree:
			return commit, w.tree(ctx, id, object.ID{}, 0)
		case object.TypeBlob:
			return commit, w.blob(ctx, id)
		}
		data, err := w.load(ctx, id, t)
		if err == nil {
			err = Named(w.Source.Format, t, data, nil, func(target object.ID, t object.Type) { id, want = target, t })
		}
		if err != nil {
			return commit, err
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

func (w *Walk) promised(id object.ID) (bool, error) {
	p, err := w.Source.View.Packed(id)
	return p != nil && p.Has(".promisor"), err
}

func wrongType(id object.ID, is, want object.Type) error {
	return fmt.Errorf("%w: object %s is a %s, but is named as a %s", object.ErrCorrupt, id, is, want)
}

func (w *Walk) load(ctx context.Context, id object.ID, want object.Type) ([]byte, error) {
	if t, err := w.typeOf(ctx, id); err != nil {
		return nil, err
	} else if t != want {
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

// again reports whether id has been checked as a t, and notes that it now is.
func (w *Walk) again(id object.ID, t object.Type) (bool, error) {
	if before, ok := w.seen[id]; ok && before != t {
		return true, wrongType(id, before, t)
	} else if ok {
		return true, nil
	}
	w.seen[id] = t
	return false, nil
}

func (w *Walk) blob(ctx context.Context, id object.ID) error {
	if again, err := w.again(id, object.TypeBlob); again {
		return err
	}
	info, err := w.Source.View.Stat(ctx, id)
	if errors.Is(err, object.ErrNotFound) {
		w.Blobs = append(w.Blobs, id)
		return nil
	} else if err == nil && info.Type != object.TypeBlob {
		return wrongType(id, info.Type, object.TypeBlob)
	}
	return err
}

// tree checks what a tree has that base, a checked one or zero, has not.
func (w *Walk) tree(ctx context.Context, id, base object.ID, depth int) error {
	if again, err := w.again(id, object.TypeTree); again || id == base {
		return err
	} else if depth > w.Source.MaxTreeDepth {
		return reach.TooDeep(id, w.Source.MaxTreeDepth)
	}
	if promised, err := w.promised(id); promised || err != nil {
		return err
	}
	content, err := w.load(ctx, id, object.TypeTree)
	if errors.Is(err, object.ErrNotFound) {
		w.Missing = append(w.Missing, id)
		return nil
	} else if err != nil {
		return err
	}
	var before []byte
	if !base.IsZero() {
		_, before, _ = w.Source.View.Bytes(ctx, base)
	}
	replaced := w.subtrees(before, content)
	s := object.ScanTreeChanges(w.Source.Format, content, before)
	for err = ctx.Err(); err == nil && s.Next(); {
		switch s.Mode().Type() {
		case object.TypeTree:
			err = w.tree(ctx, s.ID(), replaced[string(s.Name())], depth+1)
		case object.TypeBlob:
			err = w.blob(ctx, s.ID())
		}
	}
	if err == nil && s.Err() != nil {
		err = fmt.Errorf("tree %s: %w", id, s.Err())
	}
	return err
}

// subtrees returns by name the directories of a tree that another lacks.
func (w *Walk) subtrees(tree, other []byte) map[string]object.ID {
	dirs := map[string]object.ID{}
	for s := object.ScanTreeChanges(w.Source.Format, tree, other); s.Next(); {
		if s.Mode() == object.ModeDir {
			dirs[string(s.Name())] = s.ID()
		}
	}
	return dirs
}
