package fetch

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
)

// wholeHistory is the depth with which the protocol asks for all commits.
const wholeHistory = math.MaxInt32

// Shallow says where to move the edge of a shallow history. The zero value
// leaves the edge where it is. wire.FetchOptions documents the fields.
type Shallow struct {
	Depth     int
	Deepen    int
	Unshallow bool
	Since     time.Time
	Exclude   []string
}

// Check refuses a negative depth, and fields that cannot be combined.
func (s Shallow) Check() error {
	ways := 0
	for _, used := range []bool{s.Depth > 0, s.Deepen > 0, s.Unshallow, !s.Since.IsZero() || len(s.Exclude) > 0} {
		if used {
			ways++
		}
	}
	if ways > 1 {
		return errors.New("give only one of a depth, deepening, unshallowing, or a date and excluded refs")
	}
	if s.Depth < 0 || s.Deepen < 0 {
		return errors.New("a depth cannot be negative")
	}
	return nil
}

// request puts fields that have passed Check into the protocol's terms.
func (s Shallow) request() remote.FetchRequest {
	req := remote.FetchRequest{
		Depth:    min(s.Depth+s.Deepen, wholeHistory), // At most one of the two is set.
		Relative: s.Deepen > 0,
		Since:    s.Since,
		Not:      s.Exclude,
	}
	if s.Unshallow {
		req.Depth = wholeHistory
	}
	return req
}

// readEdge notes the repository's edge. If it has none, a request to deepen or
// unshallow becomes a plain fetch.
func (f *Fetcher) readEdge(ctx context.Context) (err error) {
	f.oldEdge, err = f.repo.Shallow(ctx)
	if err != nil {
		return err
	}
	if len(f.oldEdge) == 0 && (f.deepening.Relative || f.deepening.Depth == wholeHistory) {
		f.deepening = remote.FetchRequest{}
	}
	return nil
}

// currentEdge returns the edge with the changes that this fetch has made so far.
func (f *Fetcher) currentEdge() []object.ID {
	edge := slices.Concat(f.oldEdge, f.edgeAdded)
	return slices.DeleteFunc(edge, func(id object.ID) bool { return slices.Contains(f.edgeRemoved, id) })
}

// moveEdge notes where the remote's reply cut the history, and which earlier
// cuts it undid.
//
// A remote that is shallow itself reports cuts that we did not ask for. Such a
// cut is accepted only where a parent is really absent, so that a remote cannot
// make us forget history that we have.
func (f *Fetcher) moveEdge(ctx context.Context, req *remote.FetchRequest, resp *remote.FetchResponse) error {
	onEdge := make(map[object.ID]bool, len(req.Shallow))
	for _, id := range req.Shallow {
		onEdge[id] = true
	}
	for _, id := range resp.Unshallow {
		if !onEdge[id] || !req.Deepens() {
			return fmt.Errorf("the remote unshallowed %v, which was not asked for", id)
		}
		f.edgeRemoved = append(f.edgeRemoved, id)
	}
	repo := f.quarantine.Repository()
	for _, id := range resp.Shallow {
		commit, links, err := client.LocalCommit(ctx, repo, id)
		if err != nil {
			return err
		}
		if onEdge[id] || commit != id {
			continue // The cut is known already, or is not at a commit that we have.
		}
		if !req.Deepens() {
			absent, err := client.AbsentLocally(ctx, repo, links.Parents)
			if err != nil {
				return err
			}
			if len(absent) == 0 {
				continue
			}
			if !f.isClone() && len(req.Shallow) == 0 {
				return errors.New("the remote is shallow and this repository is not; give a depth to make it so")
			}
		}
		f.edgeAdded = append(f.edgeAdded, id)
		onEdge[id] = true
	}
	return nil
}
