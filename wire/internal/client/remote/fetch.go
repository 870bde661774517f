package remote

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

// FetchRequest asks for a pack.
type FetchRequest struct {
	// Wants are the tips. One with a Name is asked for by name if the remote
	// allows, and may then turn out to have moved.
	Wants []refs.Ref

	Haves      []object.ID // Offered in every round.
	Negotiator Negotiator  // Offers more. May be nil.

	Shallow  []object.ID // The commits whose parents we lack.
	Depth    int
	Relative bool // Depth counts from Shallow.
	Since    time.Time
	Not      []string // Refs of the remote whose history is left out.

	Filter       string // Ignored by a remote that cannot filter.
	Thin         bool
	IncludeTags  bool
	URIProtocols []string // The schemes of the URIs that the remote may send in place of objects.
	ODBs         []string // The names of the remote's ODBs that we have too.
}

// Negotiator chooses what to offer the remote.
type Negotiator interface {
	Next(n int) ([]object.ID, error) // Fewer than n means that none are left.
	Ack(id object.ID) (news bool)    // The remote has id. The result says whether that was unknown.
}

// FetchResponse is what comes before the pack.
type FetchResponse struct {
	Shallow, Unshallow []object.ID
	Refs               map[string]object.ID // The values of wants that were asked for by name.
	URIs               []PackURI
	Prerequisites      []object.ID // If the remote is a bundle: the commits that it builds on.
}

// PackURI is a part of the reply that is to be downloaded.
type PackURI struct {
	Checksum object.ID
	URI      string
}

// Receiver consumes the pack of a fetch.
type Receiver func(resp *FetchResponse, pack io.Reader) error

// Deepens reports whether the request sets a new shallow boundary.
func (r *FetchRequest) Deepens() bool { return r.Depth > 0 || !r.Since.IsZero() || len(r.Not) > 0 }

// Fetch negotiates, and hands the pack to receive as it arrives.
func (s *Session) Fetch(ctx context.Context, req *FetchRequest, receive Receiver) error {
	if s.bundle != nil {
		if req.Deepens() {
			return unsupported("shallow fetches, being a bundle")
		}
		return s.fetchBundle(ctx, receive)
	}
	if err := s.connect(ctx); err != nil {
		return err
	}
	if err := s.checkRequest(req); err != nil {
		return err
	}
	fetch := s.fetchV0
	if s.v2 {
		fetch = s.fetchV2
	}
	resp, pack, err := fetch(ctx, req)
	if err == nil {
		err = s.deliverPack(resp, pack, receive)
	}

	// Only version 2 takes another request on the same stream, and only after a
	// whole reply.
	s.remoteWaits = err == nil && s.v2
	if !s.remoteWaits {
		s.Pause()
	}
	return err
}

// deliverPack hands the pack to receive, and then reads the reply to its end.
func (s *Session) deliverPack(resp *FetchResponse, pack io.Reader, receive Receiver) error {
	if err := receive(resp, pack); err != nil {
		return err
	}
	if pack == io.Reader(s.in.Rest()) {
		return nil // There is no sideband, so the pack is the end.
	}
	// The remote may yet report a failure, up to the flush that ends the sideband.
	_, err := io.CopyN(io.Discard, pack, 1)
	if err == io.EOF {
		return nil
	}
	if err != nil {
		return err
	}
	return fmt.Errorf("%w: the remote sent more after the end of the pack", object.ErrCorrupt)
}

// checkRequest refuses a request that needs a capability which the remote lacks.
func (s *Session) checkRequest(req *FetchRequest) error {
	for _, name := range req.Not {
		if err := checkText("excluded ref", name); err != nil {
			return err
		}
	}
	switch {
	case (req.Deepens() || len(req.Shallow) > 0) && !s.Can("shallow"):
		return unsupported("shallow repositories")
	case s.v2:
		// Version 2 has no separate capabilities for the rest.
	case req.Relative && !s.Can("deepen-relative"):
		return unsupported("deepening by a number of commits")
	case !req.Since.IsZero() && !s.Can("deepen-since"):
		return unsupported("cutting history at a date")
	case len(req.Not) > 0 && !s.Can("deepen-not"):
		return unsupported("cutting history at a ref")
	case !s.Can("allow-tip-sha1-in-want") && !s.Can("allow-reachable-sha1-in-want") && !s.advertises(req.Wants):
		// The remote's own refusal would read as if the object did not exist.
		return unsupported("fetching objects by id")
	}
	return checkText("filter", req.Filter)
}

// advertises reports whether every want without a name is the value of a ref.
func (s *Session) advertises(wants []refs.Ref) bool {
	tips := make(map[object.ID]bool, len(s.refs))
	for _, ref := range s.refs {
		tips[ref.ID] = true
	}
	return !slices.ContainsFunc(wants, func(want refs.Ref) bool { return want.Name == "" && !tips[want.ID] })
}

// writeLimits writes the lines that limit the pack, which all versions share.
func (s *Session) writeLimits(w *pktline.Writer, req *FetchRequest) {
	s.writeIDs(w, "shallow ", req.Shallow)
	if req.Depth > 0 {
		w.Line("deepen ", strconv.Itoa(req.Depth))
	}
	if !req.Since.IsZero() {
		w.Line("deepen-since ", strconv.FormatInt(req.Since.Unix(), 10))
	}
	for _, name := range req.Not {
		w.Line("deepen-not ", name)
	}
	if req.Filter != "" && s.Can("filter") {
		w.Line("filter ", req.Filter)
	}
}

// readShallow reads a line of "shallow ID" or "unshallow ID".
func (s *Session) readShallow(resp *FetchResponse, line string) error {
	verb, hex, _ := strings.Cut(line, " ")
	switch verb {
	case "shallow":
		return s.appendID(&resp.Shallow, hex)
	case "unshallow":
		return s.appendID(&resp.Unshallow, hex)
	}
	return unexpected(line)
}
