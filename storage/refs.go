package storage

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// Ref returns a ref by its full name. For a symbolic ref, Target is the last
// name on the way and ID is that ref's, or zero for an unborn branch. If there
// is no such ref the error matches [refs.ErrNotFound].
func (r *Repository) Ref(ctx context.Context, name string) (refs.Ref, error) {
	ref, err := refs.Resolve(ctx, r.refs, name)
	if ref.Name != name && ref.Name != "" && (err == nil || errors.Is(err, refs.ErrNotFound)) {
		ref.Name, ref.Target, err = name, ref.Name, nil
	}
	return ref, err
}

// Refs yields in order the refs below "refs/" whose names start with prefix,
// resolved as by [Repository.Ref]. It leaves out symbolic refs that lead
// nowhere. A broken ref yields an error with its name, and the list goes on.
// [Repository.UsableRefs] passes over those.
func (r *Repository) Refs(ctx context.Context, prefix string) iter.Seq2[refs.Ref, error] {
	return func(yield func(refs.Ref, error) bool) {
		for ref, err := range r.refs.List(ctx, prefix) {
			if err == nil && ref.Target != "" {
				name := ref.Name
				ref, err = r.Ref(ctx, name)
				leadsNowhere := errors.Is(err, refs.ErrNotFound) || err == nil && ref.ID.IsZero()
				if leadsNowhere {
					continue
				}
				ref.Name = name
			}
			if !yield(ref, err) {
				return
			}
		}
	}
}

// tips returns the values of HEAD and the refs, apart from broken ones.
func (r *Repository) tips(ctx context.Context) (ids []object.ID, err error) {
	head, err := r.usableHead(ctx)
	if err != nil {
		return nil, err
	}
	if !head.ID.IsZero() {
		ids = append(ids, head.ID)
	}
	for ref, err := range r.UsableRefs(ctx, "") {
		if err != nil {
			return nil, err
		}
		ids = append(ids, ref.ID)
	}
	return ids, nil
}

// PeelRef returns the first object that is not a tag on the way from a ref. It
// reads objects only if the ref store did not know.
func (r *Repository) PeelRef(ctx context.Context, ref refs.Ref) (object.ID, error) {
	if !ref.Peeled.IsZero() {
		return ref.Peeled, nil
	}
	info, err := r.Peel(ctx, ref.ID)
	return info.ID, err
}

// UpdateRefs makes all of a transaction's updates or none. An update of a
// symbolic ref goes to the ref at its end, unless it sets a new Target. New
// values must exist, and a branch's must be a commit; what they reach is the
// caller's concern. A refusal is a *[refs.UpdateError].
func (r *Repository) UpdateRefs(ctx context.Context, tx refs.Transaction) error {
	ctx, w, err := r.beginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.end(ctx)
	return w.publishWithRefs(ctx, tx)
}

// SetHead points HEAD at a branch's full name, or if that is empty detaches it
// at a commit.
func (r *Repository) SetHead(ctx context.Context, branch string, commit object.ID) error {
	ctx, w, err := r.beginWrite(ctx)
	if err != nil {
		return err
	}
	defer w.end(ctx)
	u := refs.Update{Name: "HEAD", Target: branch, Force: true}
	if branch != "" {
		if err := checkHead(u); err != nil {
			return err
		}
		return w.updateResolved(ctx, refs.Transaction{Updates: []refs.Update{u}})
	}

	// A pack that is still open may have been pruned before this write began.
	if err := r.Rescan(ctx); err != nil {
		return err
	}
	if _, err := r.load(ctx, commit, object.TypeCommit); err != nil {
		return err
	}
	u.New, u.Peeled = commit, commit
	if err := r.restartGrace(ctx, []refs.Update{u}); err != nil {
		return err
	}
	return w.publishResolved(ctx, refs.Transaction{Updates: []refs.Update{u}})
}

// resolveUpdate makes an update name the ref at the end of any symbolic refs, checks
// its new value, and fills in what that peels to.
func (r *Repository) resolveUpdate(ctx context.Context, u *refs.Update) error {
	if u.Target != "" {
		return checkHead(*u)
	}
	name := u.Name
	end, err := refs.Resolve(ctx, r.refs, name)
	if err == nil || errors.Is(err, refs.ErrNotFound) && end.Name != "" {
		u.Name = end.Name
	} else if !errors.Is(err, refs.ErrNotFound) && !errors.Is(err, object.ErrCorrupt) {
		return err // A broken ref is the store's to judge.
	}
	if u.New.IsZero() || u.Verify {
		return checkHead(*u)
	}
	peeled, err := r.Peel(ctx, u.New)
	if errors.Is(err, object.ErrNotFound) {
		return &refs.UpdateError{Name: name, Err: err}
	}
	if err != nil {
		return err
	}
	u.Peeled = peeled.ID
	if isBranch(u.Name) && (peeled.ID != u.New || peeled.Type != object.TypeCommit) {
		return &refs.UpdateError{Name: name, Err: fmt.Errorf("a branch must point at a commit, and %s is not one", u.New)}
	}
	return nil
}

// checkHead refuses what would keep git from recognising the repository.
func checkHead(u refs.Update) error {
	if u.Name == "HEAD" && !u.Verify && u.New.IsZero() && !strings.HasPrefix(u.Target, "refs/") {
		return &refs.UpdateError{Name: u.Name, Err: fmt.Errorf("%w: it must point at a commit, or at a name below refs/", refs.ErrInvalidName)}
	}
	return nil
}

func isBranch(name string) bool { return name == "HEAD" || strings.HasPrefix(name, "refs/heads/") }

// user returns user.name and user.email, which may be empty, with the time.
func (c *Config) user() object.Signature {
	name, _ := c.Get("user.name")
	email, _ := c.Get("user.email")
	return object.Signature{Name: name, Email: email, When: time.Now()}
}
