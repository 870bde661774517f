// Package upload is the service git-upload-pack, which answers a fetch.
//
// A fetch has the same steps in every version of the protocol:
//
//  1. The client learns the server's refs, and names the objects that it "wants".
//  2. packRequest checks that the client may have them.
//  3. The client names commits that it "has", and the server acknowledges those that
//     it has too. This negotiation goes on until the client says "done", or the server
//     has heard enough and says "ready".
//  4. sendPack asks storage for a pack of what the wants reach and the common commits
//     do not. Identical fetches share one pack through the [Cache].
//
// The versions differ only in how they frame those steps. [Session.FetchV0] is the
// whole of a fetch in versions 0 and 1. In version 2, each step is part of a command
// that [Session.Run] answers, and large blobs or a bundle may be offered as downloads.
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
	ReachableOnly bool   // An object counts as absent unless a visible ref reaches it.
	Cache         *Cache // It may be nil.
	Checksums     *Checksums
	Links         Links

	// The Session sets these when it sends a pack.
	Objects int  // The number of objects in the pack.
	Shared  bool // The pack was built for an identical fetch.

	visibleTips []object.ID // Read on first use.
}

// unreachable returns those of ids that no visible ref reaches.
func (s *Session) unreachable(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	if s.visibleTips == nil {
		tips, err := s.Repo.Tips(ctx, false)
		if err != nil {
			return nil, err
		}
		s.visibleTips = tips
	}
	return s.Repo.Unreachable(ctx, ids, s.visibleTips)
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

// refuseWants returns an error if any want is refused. The error names the first such
// want in the client's own order. So it does not reveal whether that object is absent
// or only withheld.
func refuseWants(wants, refused []object.ID) error {
	if len(refused) == 0 {
		return nil
	}
	set := setOf(refused)
	first := slices.IndexFunc(wants, func(id object.ID) bool { return set[id] })
	return fmt.Errorf("upload-pack: not our ref %s", wants[first])
}

// commonObjects returns those of the client's objects that the server has too. With
// ReachableOnly, it leaves out those that no visible ref reaches.
func (s *Session) commonObjects(ctx context.Context, haves []object.ID) ([]object.ID, error) {
	var common []object.ID
	for _, id := range haves {
		_, err := s.Repo.StatLocal(ctx, id)
		if errors.Is(err, object.ErrNotFound) {
			continue
		}
		if err != nil {
			return nil, err
		}
		common = append(common, id)
	}
	if !s.ReachableOnly {
		return common, nil
	}
	hidden, err := s.unreachable(ctx, common)
	return without(common, hidden), err
}

// packRequest checks a fetch against what the client may ask, and turns it into
// a request for storage. The caller adds the haves.
func (s *Session) packRequest(ctx context.Context, f *request.Fetch) (*storage.PackRequest, error) {
	refused, err := s.withheld(ctx, f.Wants)
	if err != nil {
		return nil, err
	}
	if err := refuseWants(f.Wants, refused); err != nil {
		return nil, err
	}
	req := &storage.PackRequest{
		Wants:     sortedUnique(f.Wants),
		Depth:     f.Depth,
		Relative:  f.Relative,
		Since:     f.Since,
		Thin:      f.Thin,
		RefDeltas: !f.OfsDelta,
		PeerODBs:  f.ODBs,
	}
	// Deepening sends the parents of whatever the client calls shallow. So those
	// commits are vetted too, or a client could get at a history that it may not see.
	req.Shallow, err = s.commonObjects(ctx, sortedUnique(f.Shallow))
	if err != nil {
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
		req.Filter, err = s.parseFilter(f.Filter)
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

// writeShallow tells the client which commits become shallow, and which stop being so.
func (s *Session) writeShallow(shallow, unshallow []object.ID) {
	for _, id := range shallow {
		s.Out.Line("shallow ", id.String())
	}
	for _, id := range unshallow {
		s.Out.Line("unshallow ", id.String())
	}
}

func sortedUnique(ids []object.ID) []object.ID {
	return slices.Compact(slices.SortedFunc(slices.Values(ids), object.ID.Compare))
}

func setOf(ids []object.ID) map[object.ID]bool {
	set := make(map[object.ID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}

// without returns a copy of ids that lacks the unwanted ones.
func without(ids, unwanted []object.ID) []object.ID {
	set := setOf(unwanted)
	return slices.DeleteFunc(slices.Clone(ids), func(id object.ID) bool { return set[id] })
}
