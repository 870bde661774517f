package receive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// Check refuses the updates that break a rule of git's or of the repository's
// config, in git's words, and those whose history is not all there.
func (s *Session) Check(ctx context.Context) error {
	if err := s.checkRefs(ctx); err != nil {
		return err
	}
	if err := s.checkConnectivity(ctx); err != nil {
		return err
	}
	for i, u := range s.Updates {
		if s.refused[i] == nil && !u.New.IsZero() && isBranch(u.Ref) {
			if err := s.checkBranch(ctx, i); err != nil {
				return err
			}
		}
	}
	s.spreadRefusals()
	return s.repo.Err()
}

func isBranch(name string) bool { return strings.HasPrefix(name, "refs/heads/") }

// checkRefs makes the checks that need no objects.
func (s *Session) checkRefs(ctx context.Context) error {
	checkedOut, err := s.repo.CheckedOut(ctx)
	if err != nil {
		return err
	}
	head, err := s.repo.Ref(ctx, "HEAD")
	if err != nil && !errors.Is(err, object.ErrCorrupt) { // A broken branch stops only its own update.
		return err
	}
	places := make(map[string]int, len(s.Updates))
	for i, u := range s.Updates {
		if first, twice := places[u.Ref]; twice {
			s.Refuse(first, errors.New("multiple updates for one ref"))
			s.Refuse(i, s.refused[first])
		}
		places[u.Ref] = i
	}
	for i, u := range s.Updates {
		if s.Refuse(i, s.checkName(u)); s.refused[i] != nil {
			continue
		}
		now, err := s.repo.Ref(ctx, u.Ref)
		if err != nil && !errors.Is(err, refs.ErrNotFound) {
			s.Refuse(i, err)
			continue
		}
		// The store compares again. This is so that hooks can trust the old value.
		if now.ID != u.Old {
			s.Refuse(i, refs.ErrConflict)
		}
		if now.Target != "" {
			// The update will move the target, so that is whose rules apply.
			u.Ref = now.Target
			s.Refuse(i, s.checkName(u))
			s.checkAlias(i, places, u)
		}
		s.Refuse(i, s.checkPolicy(u, slices.Contains(checkedOut, u.Ref), u.Ref == head.Target))
	}
	return nil
}

func (s *Session) checkName(u request.Update) error {
	// Like git, create nothing right below refs/, but let it be deleted.
	rest, ok := strings.CutPrefix(u.Ref, "refs/")
	switch deletes := u.New.IsZero(); {
	case !ok || refs.CheckName(u.Ref) != nil || !deletes && !strings.Contains(rest, "/"):
		return errors.New("funny refname")
	case s.repo.Visible(u.Ref):
		return nil
	case deletes:
		return errors.New("deny deleting a hidden ref")
	}
	return errors.New("deny updating a hidden ref")
}

// checkAlias handles a push that names both a symbolic ref and its target, as
// a mirror's does.
func (s *Session) checkAlias(i int, places map[string]int, u request.Update) {
	switch target, both := places[u.Ref]; {
	case !both:
	case s.Updates[target] == u:
		s.aliases[i] = target
	default:
		s.Refuse(i, errors.New("inconsistent aliased update"))
		s.Refuse(target, s.refused[i])
	}
}

func (s *Session) checkPolicy(u request.Update, checkedOut, isHead bool) error {
	if checkedOut && s.denies("receive.denyCurrentBranch", "updating the current branch") {
		return errors.New("branch is currently checked out")
	}
	switch {
	case u.Old.IsZero() || !u.New.IsZero():
		return nil
	case isBranch(u.Ref) && s.repo.Bool("receive.denyDeletes", false):
		return errors.New("deletion prohibited")
	case (checkedOut || isHead) && s.denies("receive.denyDeleteCurrent", "deleting the current branch"):
		return errors.New("deletion of the current branch prohibited")
	}
	return nil
}

// denies reads a key that is a boolean, "refuse", "warn" or "ignore". There is
// no checkout here, so "updateInstead" refuses too.
func (s *Session) denies(key, warning string) bool {
	switch value, _ := s.repo.Settings.Get(key); strings.ToLower(value) {
	case "warn":
		_ = s.out.Message("warning: " + warning + "\n")
		return false
	case "ignore":
		return false
	case "refuse", "updateinstead":
		return true
	}
	return s.repo.Bool(key, true)
}

func (s *Session) checkBranch(ctx context.Context, i int) error {
	u, repo := s.Updates[i], s.Quarantined()
	info, err := repo.Stat(ctx, u.New)
	switch {
	case err != nil:
		return err
	case info.Type != object.TypeCommit:
		s.Refuse(i, fmt.Errorf("a branch must point at a commit, and %s is a %s", u.New, info.Type))
		return nil
	case u.Old.IsZero() || !s.repo.Bool("receive.denyNonFastForwards", false):
		return nil
	}
	forward, err := repo.IsAncestor(ctx, u.Old, u.New)
	if err != nil {
		s.Refuse(i, err)
	} else if !forward {
		s.Refuse(i, protocol.ErrNotFastForward)
	}
	return nil
}

// checkConnectivity checks all tips at once, and fewer only to find which is at fault.
func (s *Session) checkConnectivity(ctx context.Context) error {
	var places []int
	for i, u := range s.Updates {
		if s.refused[i] == nil && !u.New.IsZero() {
			places = append(places, i)
		}
	}
	if len(places) == 0 {
		return nil
	}
	beyond, err := s.findRoots(ctx)
	if err != nil {
		return err
	}
	return s.bisect(ctx, places, beyond)
}

func (s *Session) bisect(ctx context.Context, places []int, beyond map[object.ID]bool) error {
	tips := make([]object.ID, len(places))
	for n, i := range places {
		tips[n] = s.Updates[i].New
	}
	err := s.quarantine.Check(ctx, tips, &storage.CheckOptions{Shallow: s.roots})
	missing, incomplete := errors.AsType[*storage.MissingError](err)
	switch half := len(places) / 2; {
	case !incomplete && !errors.Is(err, object.ErrCorrupt):
		return err
	case half > 0:
		if err := s.bisect(ctx, places[:half], beyond); err != nil {
			return err
		}
		return s.bisect(ctx, places[half:], beyond)
	case !incomplete:
		s.Refuse(places[0], err)
	case slices.ContainsFunc(missing.IDs, func(id object.ID) bool { return beyond[id] }):
		s.Refuse(places[0], errors.New("shallow update not allowed"))
	default:
		s.Refuse(places[0], fmt.Errorf("%s: %s", protocol.MissingObjects, missing.IDs[0]))
	}
	return nil
}

// findRoots looks among the client's shallow commits for those that came with
// the push while a parent is nowhere, and returns those parents. The commits
// become roots if receive.shallowUpdate allows.
func (s *Session) findRoots(ctx context.Context) (beyond map[object.ID]bool, err error) {
	roots, parents, err := s.quarantine.ShallowRoots(ctx, s.Shallow)
	if len(roots) == 0 {
		return nil, err
	}
	beyond = map[object.ID]bool{}
	for _, parent := range parents {
		beyond[parent] = true
	}
	if s.repo.Bool("receive.shallowUpdate", false) {
		s.roots = roots
	}
	return beyond, s.repo.Err()
}
