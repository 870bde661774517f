package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/route"
	"github.com/gitkeel/gitkeel/storage/internal/treeedit"
)

// Change sets or deletes one path.
type Change struct {
	Path string // From the top, with slashes. Directories come and go as needed.

	// Set one of these three. Deleting a directory deletes all in it.
	Content io.Reader
	ID      object.ID // A blob or tree that exists, or a submodule's commit.
	Delete  bool

	// Mode defaults to that of the file being replaced, or else a plain file's.
	Mode object.Mode
}

// CommitRequest describes a commit to make.
type CommitRequest struct {
	// Branch is a name such as "main", or a full one. The default is HEAD.
	Branch string

	// Parent is where the caller last saw the branch. If it is zero, the
	// commit goes on top of whatever is there, or starts the branch.
	Parent object.ID

	Changes []Change
	Message string

	// Author defaults to user.name and user.email, and Committer to Author.
	// A zero time means now.
	Author, Committer object.Signature

	Sign Signer // Optional.
}

// Signer returns a detached, armoured signature of a commit's or tag's
// content, such as "gpg -bsa" or "ssh-keygen -Y sign -n git" prints.
type Signer func(ctx context.Context, content []byte) (signature string, err error)

// Commit applies changes to a branch's files, and moves the branch to the new
// commit by compare-and-swap: if someone else moved it first, the error matches
// [refs.ErrConflict]. Blobs are routed by the attributes of the new commit. A
// work tree that has the branch checked out is not updated.
func (r *Repository) Commit(ctx context.Context, req *CommitRequest) (object.ID, error) {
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

func (r *Repository) commit(ctx context.Context, name string, req *CommitRequest) (id object.ID, err error) {
	ctx, done, err := r.naming(ctx)
	if err != nil {
		return id, err
	}
	defer done()
	r, discard, err := r.drafting(ctx)
	if err != nil {
		return id, err
	}
	defer discard()
	c := &object.Commit{Message: endLine(req.Message)}
	if c.Author, c.Committer, err = r.identities(ctx, req.Author, req.Committer); err != nil {
		return id, err
	} else if err := refs.CheckName(name); err != nil {
		return id, err
	} else if strings.ContainsRune(c.Message, 0) {
		return id, errors.New("the message holds a NUL byte")
	}
	tip, err := r.Ref(ctx, name)
	if err != nil && !errors.Is(err, refs.ErrNotFound) {
		return id, err
	} else if !req.Parent.IsZero() && req.Parent != tip.ID {
		return id, fmt.Errorf("%w: it is at %s, not %s", refs.ErrConflict, tip.ID, req.Parent)
	}
	if !tip.ID.IsZero() {
		parent, err := r.ReadCommit(ctx, tip.ID)
		if err != nil {
			return id, err
		}
		c.Tree, c.Parents = parent.Tree, []object.ID{tip.ID}
	}
	if c.Tree, err = r.editTree(ctx, c.Tree, req.Changes); err != nil {
		return id, err
	}
	if err := r.sign(ctx, c, req.Sign); err != nil {
		return id, err
	}
	if id, err = r.writeBytes(ctx, object.TypeCommit, c.Encode()); err != nil {
		return id, err
	}
	subject, _, _ := strings.Cut(c.Message, "\n")
	return id, r.saveDraft(ctx, refs.Transaction{
		Updates: []refs.Update{{Name: name, Old: tip.ID, New: id}}, Message: "commit: " + subject, Who: c.Committer,
	})
}

func (r *Repository) sign(ctx context.Context, c *object.Commit, sign Signer) error {
	if sign == nil {
		return nil
	}
	signature, err := sign(ctx, c.Encode())
	if err != nil {
		return fmt.Errorf("sign: %w", err)
	}
	h := object.Header{Key: "gpgsig", Value: strings.TrimSuffix(signature, "\n")}
	if r.format != object.SHA1 {
		h.Key += "-" + r.format.String()
	}
	c.Headers = append(c.Headers, h)
	return nil
}

// endLine ends text with a newline, unless it is empty.
func endLine(text string) string {
	if text == "" || strings.HasSuffix(text, "\n") {
		return text
	}
	return text + "\n"
}

func (r *Repository) identities(ctx context.Context, author, committer object.Signature) (_, _ object.Signature, err error) {
	now := time.Now()
	fill := func(s *object.Signature, from object.Signature) {
		if s.Name == "" && s.Email == "" {
			s.Name, s.Email = from.Name, from.Email
		}
		if s.When.IsZero() {
			s.When = now
		}
	}
	c, err := r.Config(ctx)
	if err != nil {
		return author, committer, err
	}
	if fill(&author, c.user()); author.Name == "" {
		err = errors.New("no author: give one, or set user.name and user.email")
	}
	fill(&committer, author)
	return author, committer, err
}

func (r *Repository) editTree(ctx context.Context, root object.ID, changes []Change) (object.ID, error) {
	chain, err := r.chain(ctx)
	if err != nil {
		return root, err
	}
	e := treeedit.Editor{
		Stat: r.Stat, ReadTree: r.ReadTree,
		WriteTree: func(ctx context.Context, content []byte) (object.ID, error) {
			return r.writeBytes(ctx, object.TypeTree, content)
		},
		WriteBlob: func(ctx context.Context, attr attributes.Attr, content io.Reader) (object.ID, error) {
			return r.writeRouted(ctx, chain, attr, -1, content)
		},
	}
	if chain.Routes() {
		e.Files = r.attributesFiles(r.peek)
		if e.Attributes, err = r.attributeOptions(ctx, []string{route.Attribute}); err != nil {
			return root, err
		}
	}
	edits := make([]treeedit.Edit, len(changes))
	for i, c := range changes {
		edits[i] = treeedit.Edit(c)
	}
	return e.Apply(ctx, root, edits)
}
