package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/odb/route"
	"github.com/gitkeel/gitkeel/storage/internal/tree/treeedit"
)

// Change sets or deletes one path.
type Change struct {
	Path string // From the top, with slashes. Directories come and go as needed.

	// Set one of these three. Deleting a directory deletes all in it.
	Content io.Reader
	ID      object.ID // A blob or tree that exists, or a submodule's commit.
	Delete  bool

	// Mode defaults to that of the file being replaced, or else a plain file's.
	// Replacing a directory, a symbolic link or a submodule takes one.
	Mode object.Mode
}

// CommitRequest describes a commit to make.
type CommitRequest struct {
	// Branch is a name such as "main", or a full one. The default is HEAD.
	Branch string

	// Parent is where the caller last saw the branch. If it is zero, the commit
	// starts the branch or goes on top of whatever is there, even if that lands
	// meanwhile.
	Parent object.ID

	Changes []Change
	Message string

	// Author defaults to user.name and user.email, and Committer to Author.
	// A zero time means now.
	Author, Committer object.Signature

	Sign Signer // Optional.
}

// Commit applies changes to a branch's files, and moves the branch to the new
// commit by compare-and-swap: if it is no longer at Parent, the error matches
// [refs.ErrConflict]. Blobs are routed by the attributes of the new commit, as
// they were before any rival landed. A work tree that has the branch checked out
// is not updated.
//
// Each Content may have been read even after an error, so another try needs
// new readers. What files say, .gitmodules included, is not judged.
func (r *Repository) Commit(ctx context.Context, req *CommitRequest) (object.ID, error) {
	if req == nil {
		return object.ID{}, errors.New("commit: the request is nil")
	}
	name := cmp.Or(req.Branch, "HEAD")
	if name != "HEAD" && !strings.HasPrefix(name, "refs/") {
		name = "refs/heads/" + name
	}
	id, err := r.commit(ctx, name, req)
	if err != nil {
		return object.ID{}, fmt.Errorf("commit to %s: %w", name, err)
	}
	return id, nil
}

func (r *Repository) commit(ctx context.Context, name string, req *CommitRequest) (object.ID, error) {
	ctx, w, err := r.beginStoring(ctx)
	if err != nil {
		return object.ID{}, err
	}
	defer w.end(ctx)

	// A pack that is still open may have been pruned before this write began.
	if err := w.view.Rescan(ctx); err != nil {
		return object.ID{}, err
	}

	// Prepare all that does not depend on the parent.
	c := object.Commit{Message: endLine(req.Message)}
	if c.Author, c.Committer, err = r.identities(ctx, req.Author, req.Committer); err != nil {
		return object.ID{}, err
	}
	if err := refs.CheckName(name); err != nil {
		return object.ID{}, err
	}
	if strings.ContainsRune(c.Message, 0) {
		return object.ID{}, errors.New("the message holds a NUL byte")
	}
	edit, err := w.treeEdit(ctx, req.Changes)
	if err != nil {
		return object.ID{}, err
	}
	subject, _, _ := strings.Cut(c.Message, "\n")

	// Build on the branch's tip and try to move the branch, until no rival comes first.
	var conflict error       // Why the last try failed.
	var lastParent object.ID // What that built on.
	for {
		tip, err := r.Ref(ctx, name)
		switch {
		case err != nil && !errors.Is(err, refs.ErrNotFound):
			return object.ID{}, err
		case !req.Parent.IsZero() && req.Parent != tip.ID:
			return object.ID{}, fmt.Errorf("%w: it is at %s, not %s", refs.ErrConflict, tip.ID, req.Parent)
		case conflict != nil && tip.ID == lastParent:
			return object.ID{}, conflict // The branch has not moved, so another try would fail too.
		}
		id, err := w.storeCommit(ctx, c, tip.ID, edit, req.Sign)
		if err != nil {
			return object.ID{}, err
		}
		err = w.publishWithRefs(ctx, refs.Transaction{
			Updates: []refs.Update{{Name: name, Old: tip.ID, New: id}},
			Message: "commit: " + subject,
			Who:     c.Committer,
		})
		if !errors.Is(err, refs.ErrConflict) {
			return id, err
		}
		conflict, lastParent = err, tip.ID
	}
}

// storeCommit completes c on top of a parent, which may be zero, and stores it.
func (w *writer) storeCommit(ctx context.Context, c object.Commit, parent object.ID, edit treeEdit, sign Signer) (id object.ID, err error) {
	if !parent.IsZero() {
		p, err := w.view.ReadCommit(ctx, parent)
		if err != nil {
			return id, err
		}
		c.Tree, c.Parents = p.Tree, []object.ID{parent}
	}
	if c.Tree, err = edit(c.Tree); err != nil {
		return id, err
	}
	if sign != nil {
		signature, err := sign.of(ctx, c.Encode())
		if err != nil {
			return id, err
		}
		h := object.Header{Key: "gpgsig", Value: strings.TrimSuffix(signature, "\n")}
		if w.root.format != object.SHA1 {
			h.Key += "-" + w.root.format.String()
		}
		c.Headers = []object.Header{h}
	}
	return w.storeBytes(ctx, object.TypeCommit, c.Encode())
}

// endLine ends text with a newline, unless it is empty.
func endLine(text string) string {
	if text == "" || strings.HasSuffix(text, "\n") {
		return text
	}
	return text + "\n"
}

// treeEdit returns the tree that some changes make of another.
type treeEdit func(root object.ID) (object.ID, error)

func (w *writer) treeEdit(ctx context.Context, changes []Change) (treeEdit, error) {
	r := w.view
	chain, err := r.chain(ctx)
	if err != nil {
		return nil, err
	}
	e := treeedit.Editor{
		Format: r.format, Stat: r.Stat, ReadTree: r.ReadTree,
		WriteTree: func(ctx context.Context, content []byte) (object.ID, error) {
			return w.storeBytes(ctx, object.TypeTree, content)
		},
		WriteBlob: func(ctx context.Context, attr attributes.Attr, content io.Reader) (object.ID, error) {
			return w.storeRouted(ctx, chain, attr, content)
		},
	}
	if e.MaxDepth, err = r.maxTreeDepth(ctx); err != nil {
		return nil, err
	}
	if chain.Routes() {
		e.Files = r.attributesFiles(r.peek)
		if e.Attributes, err = r.attributeOptions(ctx, []string{route.Attribute}); err != nil {
			return nil, err
		}
	}
	edits := make([]treeedit.Edit, len(changes))
	for i, c := range changes {
		edits[i] = treeedit.Edit(c)
	}
	return func(root object.ID) (object.ID, error) { return e.Apply(ctx, root, edits) }, nil
}
