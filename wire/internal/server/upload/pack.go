package upload

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/packcache"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// header is what is known of a pack once it is planned, before any of it is written.
type header struct {
	shallow, unshallow []object.ID
	uris               []string // The lines of the packfile-uris section.
	objects            int
}

// Size implements packcache.Header. It does not count uris, because a reply that has
// any is never cached.
func (h header) Size() int64 { return int64(len(h.shallow)+len(h.unshallow)) * (sha256.Size + 1) }

// writeNoHeader is for a reply that has nothing left to say before the pack.
func writeNoHeader(header) {}

// clientSink is the packcache.Sink that sends a reply to the session's own client.
type clientSink struct {
	io.Writer
	session     *Session
	writeHeader func(header)
}

func (c clientSink) Begin(h header) error {
	c.session.Objects = h.objects
	c.writeHeader(h)
	return nil
}

// sendPack plans a pack, passes its header to writeHeader, and then writes the pack.
// Meanwhile it sends progress or keepalives. uris may be nil.
func (s *Session) sendPack(ctx context.Context, f *request.Fetch, req *storage.PackRequest, uris *uriOffer, writeHeader func(header)) error {
	req.Haves = sortedUnique(req.Haves)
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

	client := clientSink{Writer: s.Out, session: s, writeHeader: writeHeader}
	if err := s.buildOrSharePack(ctx, f, req, uris, client); err != nil {
		return err
	}
	if f.NoProgress {
		return nil
	}
	pulse.Stop()
	return s.Out.Message(fmt.Sprintf("Total %d objects\n", s.Objects))
}

// buildOrSharePack writes the pack through the cache, if other fetches could use it.
// Two kinds bypass the cache. A full clone is a copy of stored bytes, which the cache
// would only slow down. A reply with URIs has links that were made for one client.
func (s *Session) buildOrSharePack(ctx context.Context, f *request.Fetch, req *storage.PackRequest, uris *uriOffer, client clientSink) error {
	fullClone := len(req.Haves) == 0 && !f.Deepens()
	if s.Cache == nil || fullClone || uris != nil {
		return s.buildPack(ctx, req, uris, client)
	}
	key, err := s.cacheKey(ctx, req)
	if err != nil {
		return err
	}
	build := func(ctx context.Context, out packcache.Sink[header]) error { return s.buildPack(ctx, req, nil, out) }
	s.Shared, err = s.Cache.Serve(ctx, key, client, build)
	return err
}

// buildPack has storage choose the objects, and writes the header and the pack to out.
func (s *Session) buildPack(ctx context.Context, req *storage.PackRequest, uris *uriOffer, out packcache.Sink[header]) error {
	plan, err := s.Repo.PlanPack(ctx, req)
	if err != nil {
		return err
	}
	defer plan.Close()
	h := header{shallow: plan.Shallow, unshallow: plan.Unshallow, objects: plan.Len()}
	if uris != nil {
		h.uris, err = uris.lines(ctx, plan.Excluded)
		if err != nil {
			return err
		}
	}
	if err := out.Begin(h); err != nil {
		return err
	}
	_, err = plan.Write(ctx, out)
	return err
}
