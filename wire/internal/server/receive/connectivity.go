package receive

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// checkConnectivity refuses each update whose new value reaches an object that is
// missing or corrupt.
func (s *Session) checkConnectivity(ctx context.Context) error {
	var indexes []int
	for i, u := range s.Updates {
		if s.refused[i] == nil && !u.New.IsZero() {
			indexes = append(indexes, i)
		}
	}
	if len(indexes) == 0 {
		return nil
	}
	cutParents, err := s.findShallowRoots(ctx)
	if err != nil {
		return err
	}
	return s.refuseIncomplete(ctx, indexes, cutParents)
}

// findShallowRoots looks for the places where a shallow client has cut the history
// off. Those are its shallow commits that came with the push and have a parent that
// is nowhere. It returns the set of those parents. If receive.shallowUpdate allows
// it, the commits themselves go into s.shallowRoots.
func (s *Session) findShallowRoots(ctx context.Context) (cutParents map[object.ID]bool, err error) {
	roots, parents, err := s.quarantine.ShallowRoots(ctx, s.Shallow)
	if len(roots) == 0 {
		return nil, err
	}
	cutParents = map[object.ID]bool{}
	for _, parent := range parents {
		cutParents[parent] = true
	}
	if s.repo.Bool("receive.shallowUpdate", false) {
		s.shallowRoots = roots
	}
	return cutParents, s.repo.Err()
}

// refuseIncomplete checks the updates at the given indexes in one walk, which is all
// that a sound push needs. If that finds a fault, it checks each half in turn, until
// it has found the updates that are to blame.
func (s *Session) refuseIncomplete(ctx context.Context, indexes []int, cutParents map[object.ID]bool) error {
	tips := make([]object.ID, len(indexes))
	for n, i := range indexes {
		tips[n] = s.Updates[i].New
	}
	err := s.quarantine.Check(ctx, tips, &storage.CheckOptions{Shallow: s.shallowRoots})
	if err == nil {
		return nil
	}
	_, incomplete := errors.AsType[*storage.MissingError](err)
	if !incomplete && !errors.Is(err, object.ErrCorrupt) {
		return err // The check itself failed, which is not the fault of any update.
	}
	if len(indexes) == 1 {
		s.Refuse(indexes[0], connectivityRefusal(err, cutParents))
		return nil
	}
	half := len(indexes) / 2
	if err := s.refuseIncomplete(ctx, indexes[:half], cutParents); err != nil {
		return err
	}
	return s.refuseIncomplete(ctx, indexes[half:], cutParents)
}

// connectivityRefusal turns the fault in one update's history into the reason that
// the client is given.
func connectivityRefusal(fault error, cutParents map[object.ID]bool) error {
	missing, ok := errors.AsType[*storage.MissingError](fault)
	if !ok {
		return fault
	}
	if slices.ContainsFunc(missing.IDs, func(id object.ID) bool { return cutParents[id] }) {
		return errors.New("shallow update not allowed")
	}
	return fmt.Errorf("%s: %s", protocol.MissingObjects, missing.IDs[0])
}
