package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/bundle"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// CreateBundle writes a git bundle, with external blobs in it. Each of revs is
// one of these, as for "git bundle create":
//
//	main      a ref to offer, or any other revision to hold without a name
//	^v1       history that a reader must have already
//	v1..main  the same as ^v1 and main; HEAD stands for a side left empty
//	--all     every ref, and HEAD; there are also --branches and --tags
//
// A ref whose commit a reader must have already is left out. It is an error if
// that leaves none, or if the history is cut short by a shallow boundary. The three
// options pass over broken refs, as [Repository.UsableRefs] does.
func (r *Repository) CreateBundle(ctx context.Context, w io.Writer, revs ...string) error {
	spec := bundleSpec{repo: r}
	for _, rev := range revs {
		if err := spec.add(ctx, rev); err != nil {
			return fmt.Errorf("bundle: %w", err)
		}
	}
	header, err := spec.header(ctx)
	if err != nil {
		return fmt.Errorf("bundle: %w", err)
	}
	// The pack may build only on the prerequisites. A reader need not have the rest
	// of what was excluded.
	plan, err := r.PlanPack(ctx, &PackRequest{Wants: spec.wants, Haves: header.Prerequisites, Thin: true, Inline: true, FetchMissing: true})
	if err != nil {
		return fmt.Errorf("bundle: %w", err)
	}
	defer plan.Close()
	if len(plan.Shallow) > 0 {
		return fmt.Errorf("bundle: the repository is shallow, and lacks the parents of %s", plan.Shallow[0])
	}
	if _, err := header.WriteTo(w); err != nil {
		return err
	}
	_, err = plan.Write(ctx, w)
	return err
}

// bundleSpec is what the arguments of CreateBundle ask for.
type bundleSpec struct {
	repo     *Repository
	refs     []bundle.Ref // The refs to offer.
	wants    []object.ID  // Their values, and the revisions that have no name.
	excluded []object.ID  // The tips of the history that a reader must have.
}

// add takes in one argument of CreateBundle.
func (s *bundleSpec) add(ctx context.Context, rev string) error {
	from, to, isRange := strings.Cut(rev, "..")
	switch {
	case rev == "--all":
		if err := s.addRefs(ctx, "refs/"); err != nil {
			return err
		}
		head, err := s.repo.usableHead(ctx)
		s.offer(head)
		return err
	case rev == "--branches":
		return s.addRefs(ctx, "refs/heads/")
	case rev == "--tags":
		return s.addRefs(ctx, "refs/tags/")
	case strings.HasPrefix(rev, "-") || isRange && strings.HasPrefix(to, "."):
		return fmt.Errorf("%q is not supported: want REV, ^REV, A..B, --all, --branches or --tags", rev)
	case strings.HasPrefix(rev, "^"):
		return s.appendResolved(ctx, &s.excluded, rev[1:])
	case isRange:
		if err := s.appendResolved(ctx, &s.excluded, cmp.Or(from, "HEAD")); err != nil {
			return err
		}
		rev = cmp.Or(to, "HEAD")
	}
	ref, err := s.repo.resolver().Expand(ctx, rev)
	if errors.Is(err, ErrUnknownRevision) {
		return s.appendResolved(ctx, &s.wants, rev)
	}
	s.offer(ref)
	return err
}

// offer adds a ref to the bundle, unless it has no value.
func (s *bundleSpec) offer(ref refs.Ref) {
	if ref.ID.IsZero() {
		return
	}
	s.refs = append(s.refs, bundle.Ref{Name: ref.Name, ID: ref.ID})
	s.wants = append(s.wants, ref.ID)
}

// appendResolved appends to list the object that rev names, which must exist.
func (s *bundleSpec) appendResolved(ctx context.Context, list *[]object.ID, rev string) error {
	id, err := s.repo.Resolve(ctx, rev)
	if err != nil {
		return err
	}
	if _, err := s.repo.Stat(ctx, id); err != nil {
		return err
	}
	*list = append(*list, id)
	return nil
}

func (s *bundleSpec) addRefs(ctx context.Context, prefix string) error {
	for ref, err := range s.repo.UsableRefs(ctx, prefix) {
		if err != nil {
			return err
		}
		s.offer(ref)
	}
	return nil
}

// header returns the bundle's prerequisites and refs. It also drops from s.wants
// those that the excluded history contains.
func (s *bundleSpec) header(ctx context.Context) (*bundle.Header, error) {
	boundary, err := s.boundary(ctx)
	if err != nil {
		return nil, err
	}
	readerHas := idSet(boundary.Had, s.excluded)
	s.wants = slices.DeleteFunc(s.wants, func(id object.ID) bool { return readerHas[id] })

	h := &bundle.Header{Format: s.repo.format, Prerequisites: boundary.Edges}
	listed := map[string]bool{}
	for _, ref := range s.refs {
		if !readerHas[ref.ID] && !listed[ref.Name] {
			h.Refs = append(h.Refs, ref)
			listed[ref.Name] = true
		}
	}
	if len(h.Refs) == 0 {
		return nil, errors.New("refusing to create an empty bundle: name a ref that is not excluded")
	}
	return h, nil
}

// boundary finds where the wanted history meets the excluded history.
func (s *bundleSpec) boundary(ctx context.Context) (reach.Boundary, error) {
	if len(s.excluded) == 0 {
		return reach.Boundary{}, nil
	}
	return walking(ctx, s.repo, s.wants, func(src reach.Source) (reach.Boundary, error) {
		return reach.FindBoundary(ctx, src, s.wants, s.excluded)
	})
}
