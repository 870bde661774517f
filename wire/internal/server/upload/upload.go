// Package upload is the service git-upload-pack. Versions 0, 1 and 2 of the
// protocol differ in how they frame a fetch, and share all that decides it.
package upload

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
	"github.com/gitkeel/gitkeel/wire/internal/server/served"
)

// Session answers one command, or one conversation in version 0. It is not
// safe for concurrent use.
type Session struct {
	Repo          *served.Repo
	Out           *protocol.Mux
	ReachableOnly bool
	Cache         *Cache // Optional.
	Checksums     *Checksums
	Links         Links

	// What was sent.
	Objects int
	Shared  bool

	tips []object.ID
}

// unreachable returns those of ids that no visible ref reaches.
func (s *Session) unreachable(ctx context.Context, ids []object.ID) (_ []object.ID, err error) {
	if len(ids) == 0 {
		return nil, nil
	}
	if s.tips == nil {
		if s.tips, err = s.Repo.Tips(ctx, false); err != nil {
			return nil, err
		}
	}
	return s.Repo.Unreachable(ctx, ids, s.tips)
}

// withheld returns those of ids that are absent or that the client may not have.
func (s *Session) withheld(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	missing, err := s.Repo.Missing(ctx, ids)
	if err != nil || !s.ReachableOnly {
		return missing, err
	}
	hidden, err := s.unreachable(ctx, without(ids, missing))
	return append(missing, hidden...), err
}

// refuseWants names the first of the wants that is refused, so that the error
// does not tell an absent object from a withheld one.
func refuseWants(wants, refused []object.ID) error {
	if len(refused) == 0 {
		return nil
	}
	set := setOf(refused)
	first := slices.IndexFunc(wants, func(id object.ID) bool { return set[id] })
	return fmt.Errorf("upload-pack: not our ref %s", wants[first])
}

// common returns those of the client's objects that the server admits to having.
func (s *Session) common(ctx context.Context, haves []object.ID) ([]object.ID, error) {
	var common []object.ID
	for _, id := range haves {
		if _, err := s.Repo.StatLocal(ctx, id); err == nil {
			common = append(common, id)
		} else if !errors.Is(err, object.ErrNotFound) {
			return nil, err
		}
	}
	if !s.ReachableOnly {
		return common, nil
	}
	hidden, err := s.unreachable(ctx, common)
	return without(common, hidden), err
}

// packRequest checks a fetch against what the client may ask, and turns it into
// a request for storage, as yet without haves.
func (s *Session) packRequest(ctx context.Context, f *request.Fetch) (*storage.PackRequest, error) {
	refused, err := s.withheld(ctx, f.Wants)
	if err != nil {
		return nil, err
	}
	if err := refuseWants(f.Wants, refused); err != nil {
		return nil, err
	}
	req := &storage.PackRequest{
		Wants: sorted(f.Wants), Depth: f.Depth, Relative: f.Relative, Since: f.Since,
		Thin: f.Thin, RefDeltas: !f.OfsDelta, PeerODBs: f.ODBs,
	}
	// Deepening sends the parents of whatever the client calls shallow.
	if req.Shallow, err = s.common(ctx, sorted(f.Shallow)); err != nil {
		return nil, err
	}
	for _, name := range f.Not {
		id, err := s.expandRef(ctx, name)
		if err != nil {
			return nil, err
		}
		req.Not = append(req.Not, id)
	}
	if f.Filter != "" {
		req.Filter, err = s.filter(f.Filter)
	}
	return req, err
}

// expandRef resolves a short name by git's rules. It must match exactly one visible ref.
func (s *Session) expandRef(ctx context.Context, name string) (object.ID, error) {
	var found []object.ID
	for _, full := range refspec.Expand(name) {
		ref, ok, err := s.Repo.Lookup(ctx, full)
		if err != nil {
			return object.ID{}, err
		}
		if ok && !ref.ID.IsZero() {
			found = append(found, ref.ID)
		}
	}
	switch len(found) {
	case 0:
		return object.ID{}, fmt.Errorf("deepen-not is not a ref: %.200q", name)
	case 1:
		return found[0], nil
	}
	return object.ID{}, fmt.Errorf("ambiguous deepen-not: %.200q", name)
}

func (s *Session) writeShallow(shallow, unshallow []object.ID) {
	for _, id := range shallow {
		s.Out.Line("shallow ", id.String())
	}
	for _, id := range unshallow {
		s.Out.Line("unshallow ", id.String())
	}
}

func sorted(ids []object.ID) []object.ID {
	return slices.Compact(slices.SortedFunc(slices.Values(ids), object.ID.Compare))
}

func setOf(ids []object.ID) map[object.ID]bool {
	set := make(map[object.ID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}

func without(ids, unwanted []object.ID) []object.ID {
	set := setOf(unwanted)
	return slices.DeleteFunc(slices.Clone(ids), func(id object.ID) bool { return set[id] })
}
