package upload

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"strings"
	"weak"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/packcache"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// Cache holds replies that identical fetches share.
type Cache = packcache.Cache[cacheKey, header]

// NewCache returns a Cache of at most budget bytes.
func NewCache(budget int64) *Cache { return packcache.New[cacheKey, header](budget) }

// cacheKey names a reply. The repository is the open handle and not its name,
// so one that was replaced inherits nothing.
type cacheKey struct {
	repo    weak.Pointer[storage.Repository]
	request [sha256.Size]byte
}

// header is what the plan of a pack says before the pack.
type header struct {
	shallow, unshallow []object.ID
	uris               []string
	objects            int
}

// Size implements packcache.Header. Replies with URIs are never cached.
func (h header) Size() int64 { return int64(len(h.shallow)+len(h.unshallow)) * (sha256.Size + 1) }

type sink struct {
	io.Writer
	begin func(header)
}

func (s sink) Begin(h header) error {
	s.begin(h)
	return nil
}

// sendPack plans a pack, passes its header to begin, and writes it. uris may be nil.
func (s *Session) sendPack(ctx context.Context, f *request.Fetch, req *storage.PackRequest, uris *uriOffer, begin func(header)) (err error) {
	req.Haves = sorted(req.Haves)
	if f.IncludeTag {
		for tag, err := range s.Repo.List(ctx, "refs/tags/") {
			if err != nil {
				return err
			}
			req.Tags = append(req.Tags, tag)
		}
	}
	keepAlive := s.Repo.KeepAlive()
	if err := s.Repo.Err(); err != nil {
		return err
	}
	pulse := protocol.StartPulse(s.Out, keepAlive)
	defer pulse.Stop()
	if !f.NoProgress {
		req.Progress = func(p storage.Progress) { pulse.Show(p.Stage, p.Done, p.Total) }
	}

	out := sink{s.Out, func(h header) {
		s.Objects = h.objects
		begin(h)
	}}
	build := func(ctx context.Context, out packcache.Sink[header]) error { return s.build(ctx, req, uris, out) }
	// A full clone is a copy of stored bytes, which a cache would only slow
	// down, and links belong to one caller.
	if s.Cache == nil || uris != nil || len(req.Haves) == 0 && !f.Deepens() {
		err = build(ctx, out)
	} else {
		var key cacheKey
		if key, err = s.cacheKey(ctx, req); err == nil {
			s.Shared, err = s.Cache.Serve(ctx, key, out, build)
		}
	}
	if err != nil || f.NoProgress {
		return err
	}
	pulse.Stop()
	return s.Out.Message(fmt.Sprintf("Total %d objects\n", s.Objects))
}

func (s *Session) build(ctx context.Context, req *storage.PackRequest, uris *uriOffer, out packcache.Sink[header]) error {
	plan, err := s.Repo.PlanPack(ctx, req)
	if err != nil {
		return err
	}
	defer plan.Close()
	h := header{shallow: plan.Shallow, unshallow: plan.Unshallow, objects: plan.Len()}
	if uris != nil {
		if h.uris, err = uris.lines(ctx, plan.Excluded); err != nil {
			return err
		}
	}
	if err := out.Begin(h); err != nil {
		return err
	}
	_, err = plan.Write(ctx, out)
	return err
}

// cacheKey digests all that shapes a reply. Which refs the caller may see is in
// there: by now the wants have been vetted and every name resolved, and what is
// left of the refs is the visible tags.
func (s *Session) cacheKey(ctx context.Context, req *storage.PackRequest) (cacheKey, error) {
	boundary, err := s.Repo.Shallow(ctx)
	if err != nil {
		return cacheKey{}, err
	}
	h := sha256.New()
	fmt.Fprintf(h, "%d %t %d %t %t %q %q\n", req.Depth, req.Relative, req.Since.Unix(),
		req.Thin, req.RefDeltas, req.Filter.String(), req.PeerODBs)
	tags := make([]object.ID, len(req.Tags))
	for i, tag := range req.Tags {
		tags[i] = tag.ID
	}
	var text []byte
	for _, ids := range [][]object.ID{req.Wants, req.Haves, req.Shallow, req.Not, tags, boundary} {
		fmt.Fprintf(h, "%d\n", len(ids))
		for _, id := range ids {
			text, _ = id.AppendText(text[:0])
			h.Write(text)
		}
	}
	for key, value := range s.Repo.Settings.Entries() {
		if strings.HasPrefix(key, "odb.") {
			fmt.Fprintf(h, "%q %q\n", key, value)
		}
	}
	return cacheKey{weak.Make(s.Repo.Repository), [sha256.Size]byte(h.Sum(nil))}, nil
}
