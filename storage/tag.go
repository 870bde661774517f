package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// TagRequest describes an annotated tag to make.
type TagRequest struct {
	Name    string // Without "refs/tags/".
	Target  object.ID
	Message string
	Tagger  object.Signature // Defaults as a commit's author does.
	Sign    Signer           // Optional.
}

// Tag makes an annotated tag and returns its id. If the name is taken, the
// error matches [refs.ErrConflict].
func (r *Repository) Tag(ctx context.Context, req *TagRequest) (object.ID, error) {
	if req == nil {
		return object.ID{}, errors.New("tag: the request is nil")
	}
	id, err := r.tag(ctx, req)
	if err != nil {
		return object.ID{}, fmt.Errorf("tag %s: %w", req.Name, err)
	}
	return id, nil
}

func (r *Repository) tag(ctx context.Context, req *TagRequest) (id object.ID, err error) {
	name := "refs/tags/" + req.Name
	if err := refs.CheckName(name); err != nil {
		return id, err
	}
	target, err := r.Stat(ctx, req.Target)
	if err != nil {
		return id, err
	}
	tagger, _, err := r.identities(ctx, req.Tagger, req.Tagger)
	if err != nil {
		return id, err
	}
	t := &object.Tag{Target: target.ID, TargetType: target.Type, Name: req.Name, Tagger: &tagger, Message: endLine(req.Message)}
	if req.Sign != nil {
		signature, err := req.Sign.of(ctx, t.Encode())
		if err != nil {
			return id, err
		}
		t.Message += endLine(signature)
	}
	ctx, w, err := r.beginStoring(ctx)
	if err != nil {
		return id, err
	}
	defer w.end(ctx)
	if id, err = w.storeBytes(ctx, object.TypeTag, t.Encode()); err != nil {
		return id, err
	}
	return id, w.publishWithRefs(ctx, refs.Transaction{Updates: []refs.Update{{Name: name, New: id}}, Who: tagger})
}
