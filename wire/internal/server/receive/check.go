package receive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// Check refuses the updates that break one of git's rules or a rule in the
// repository's config, and those whose history is incomplete. It words the reasons
// as git does.
func (s *Session) Check(ctx context.Context) error {
	if err := s.checkRefs(ctx); err != nil {
		return err
	}
	if err := s.checkConnectivity(ctx); err != nil {
		return err
	}
	for i, u := range s.Updates {
		if s.refused[i] != nil || u.New.IsZero() || !isBranch(u.Ref) {
			continue
		}
		if err := s.checkBranch(ctx, i); err != nil {
			return err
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
	indexByRef := s.refuseDuplicates()
	for i, u := range s.Updates {
		s.Refuse(i, s.checkName(u))
		if s.refused[i] != nil {
			continue
		}
		current, err := s.repo.Ref(ctx, u.Ref)
		if err != nil && !errors.Is(err, refs.ErrNotFound) {
			s.Refuse(i, err)
			continue
		}
		// The ref store compares again when it moves the ref. Comparing here too
		// lets hooks trust the old value.
		if current.ID != u.Old {
			s.Refuse(i, refs.ErrConflict)
		}
		if current.Target != "" {
			// Updating a symbolic ref moves its target, so the target's rules apply.
			u.Ref = current.Target
			s.Refuse(i, s.checkName(u))
			s.checkAlias(i, u, indexByRef)
		}
		s.Refuse(i, s.checkDenySettings(u, slices.Contains(checkedOut, u.Ref), u.Ref == head.Target))
	}
	return nil
}

// refuseDuplicates refuses all updates of a ref that the push names more than once.
// It returns the index of each ref's last update.
func (s *Session) refuseDuplicates() (indexByRef map[string]int) {
	indexByRef = make(map[string]int, len(s.Updates))
	for i, u := range s.Updates {
		if earlier, twice := indexByRef[u.Ref]; twice {
			s.Refuse(earlier, errors.New("multiple updates for one ref"))
			s.Refuse(i, s.refused[earlier])
		}
		indexByRef[u.Ref] = i
	}
	return indexByRef
}

// checkName returns the reason to refuse an update whose ref is invalid or hidden.
func (s *Session) checkName(u request.Update) error {
	deletes := u.New.IsZero()
	rest, inRefs := strings.CutPrefix(u.Ref, "refs/")
	// As in git, a ref directly in refs/ may be deleted, but not written.
	tooShort := !deletes && !strings.Contains(rest, "/")
	if !inRefs || tooShort || refs.CheckName(u.Ref) != nil {
		return errors.New("funny refname")
	}
	if s.repo.Visible(u.Ref) {
		return nil
	}
	if deletes {
		return errors.New("deny deleting a hidden ref")
	}
	return errors.New("deny updating a hidden ref")
}

// checkAlias handles a push that names both a symbolic ref and its target, as a
// mirror's push does. Updates[i] names the symbolic ref, and resolved is the same
// update under the target's name. The two updates must agree, or both are refused.
func (s *Session) checkAlias(i int, resolved request.Update, indexByRef map[string]int) {
	target, namesBoth := indexByRef[resolved.Ref]
	if !namesBoth {
		return
	}
	if s.Updates[target] == resolved {
		s.aliases[i] = target
		return
	}
	s.Refuse(i, errors.New("inconsistent aliased update"))
	s.Refuse(target, s.refused[i])
}

// checkDenySettings returns the reason to refuse an update of a branch that is checked
// out, or a deletion that the config forbids. isHead says that HEAD names the ref.
func (s *Session) checkDenySettings(u request.Update, checkedOut, isHead bool) error {
	if checkedOut && s.denies("receive.denyCurrentBranch", "updating the current branch") {
		return errors.New("branch is currently checked out")
	}
	deletes := u.New.IsZero() && !u.Old.IsZero()
	if !deletes {
		return nil
	}
	if isBranch(u.Ref) && s.repo.Bool("receive.denyDeletes", false) {
		return errors.New("deletion prohibited")
	}
	if (checkedOut || isHead) && s.denies("receive.denyDeleteCurrent", "deleting the current branch") {
		return errors.New("deletion of the current branch prohibited")
	}
	return nil
}

// denies reads a key whose value is a boolean, "refuse", "warn" or "ignore". For
// "warn" it sends the warning to the client. gitkeel never updates a work tree, so
// "updateInstead" refuses too.
func (s *Session) denies(key, warning string) bool {
	value, _ := s.repo.Settings.Get(key)
	switch strings.ToLower(value) {
	case "warn":
		s.warn(warning)
		return false
	case "ignore":
		return false
	case "refuse", "updateinstead":
		return true
	}
	return s.repo.Bool(key, true)
}

// checkBranch refuses Updates[i] if it points a branch at anything but a commit. If
// the config demands fast-forwards, it also refuses an update that is not one.
func (s *Session) checkBranch(ctx context.Context, i int) error {
	u := s.Updates[i]
	repo := s.Quarantined()
	info, err := repo.Stat(ctx, u.New)
	if err != nil {
		return err
	}
	if info.Type != object.TypeCommit {
		s.Refuse(i, fmt.Errorf("a branch must point at a commit, and %s is a %s", u.New, info.Type))
		return nil
	}
	if u.Old.IsZero() || !s.repo.Bool("receive.denyNonFastForwards", false) {
		return nil
	}
	forward, err := repo.IsAncestor(ctx, u.Old, u.New)
	switch {
	case err != nil:
		s.Refuse(i, err)
	case !forward:
		s.Refuse(i, protocol.ErrNotFastForward)
	}
	return nil
}
