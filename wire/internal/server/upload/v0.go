package upload

import (
	"context"
	"io"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// wantRules returns which objects besides the advertised ones a version 0
// client may want. Version 2 has no such rules, so by default neither does this.
func (s *Session) wantRules() (anything, reachable, hiddenTips bool) {
	anything = s.Repo.Bool("uploadpack.allowAnySHA1InWant", true)
	reachable = anything || s.Repo.Bool("uploadpack.allowReachableSHA1InWant", false)
	hiddenTips = anything || s.Repo.Bool("uploadpack.allowTipSHA1InWant", false)
	return anything, reachable, hiddenTips
}

// AdvertiseV0 opens a conversation in version 0 or 1.
func (s *Session) AdvertiseV0(ctx context.Context, stateless bool) error {
	caps := []string{"multi_ack", "thin-pack", "side-band", "side-band-64k", "ofs-delta", "shallow",
		"deepen-since", "deepen-not", "deepen-relative", "no-progress", "include-tag", "multi_ack_detailed"}
	_, reachable, hiddenTips := s.wantRules()
	caps = appendIf(caps, hiddenTips, "allow-tip-sha1-in-want")
	caps = appendIf(caps, reachable, "allow-reachable-sha1-in-want")
	caps = appendIf(caps, stateless, "no-done")
	caps = appendIf(caps, s.allowsFilters(), "filter")
	caps = append(caps, s.Repo.Capabilities()...)
	if err := s.Repo.Err(); err != nil {
		return err
	}
	return s.Repo.Advertise(ctx, s.Out, caps, true)
}

// FetchV0 answers the wants that in has just read. A stateless conversation
// has one round of haves; the client repeats the rest in its next request.
func (s *Session) FetchV0(ctx context.Context, in *request.Reader, f *request.Fetch, caps protocol.Capabilities, stateless bool) error {
	rounds := in.Haves
	if stateless {
		// Over HTTP the whole request is read before the reply starts.
		haves, done, err := in.Haves()
		rounds = func() ([]object.ID, bool, error) { return haves, done, err }
	}
	if err := s.checkV0Wants(ctx, f.Wants, stateless); err != nil {
		return err
	}
	req, err := s.packRequest(ctx, f)
	if err != nil {
		return err
	}
	if f.Deepens() {
		if err := s.announceBoundary(ctx, *req); err != nil {
			return err
		}
	}
	for finished := false; !finished; {
		haves, done, err := rounds()
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		if finished, err = s.acknowledgeV0(ctx, req, caps, haves, done); err != nil {
			return err
		}
		if !finished {
			if err := s.Out.Send(); err != nil || stateless {
				return err
			}
		}
	}
	switch {
	case caps.Has("side-band-64k"):
		s.Out.SetMode(protocol.Band)
	case caps.Has("side-band"):
		s.Out.SetMode(protocol.SmallBand)
	default:
		s.Out.SetMode(protocol.Raw)
	}
	if err := s.sendPack(ctx, f, req, nil, func(header) {}); err != nil {
		return err
	}
	if caps.Has("side-band-64k") || caps.Has("side-band") {
		s.Out.Mark(pktline.Flush)
	}
	return s.Out.Send()
}

func (s *Session) checkV0Wants(ctx context.Context, wants []object.ID, stateless bool) error {
	anything, reachable, hiddenTips := s.wantRules()
	if anything {
		return s.Repo.Err()
	}
	tips, err := s.Repo.Tips(ctx, reachable || hiddenTips)
	if err != nil {
		return err
	}
	refused := without(wants, tips)
	// A stateless client may have been shown a ref that has moved on since.
	if len(refused) > 0 && (reachable || stateless) {
		if refused, err = s.Repo.Unreachable(ctx, refused, tips); err != nil {
			return err
		}
	}
	return refuseWants(wants, refused)
}

// announceBoundary sends the new shallow boundary, which version 0 needs before
// the haves. A plan without trees finds it by walking commits alone.
func (s *Session) announceBoundary(ctx context.Context, req storage.PackRequest) (err error) {
	if req.Filter, err = storage.ParseFilter("tree:0"); err != nil {
		return err
	}
	plan, err := s.Repo.PlanPack(ctx, &req)
	if err != nil {
		return err
	}
	s.writeShallow(plan.Shallow, plan.Unshallow)
	plan.Close()
	s.Out.Mark(pktline.Flush)
	return s.Out.Send()
}

// acknowledgeV0 answers one round of haves, adds the common ones to req, and
// reports whether the pack comes next. The three dialects are:
//
//	                    common have     enough in common      flush           done
//	multi_ack_detailed  ACK id common   ACK last ready        NAK             ACK last, or NAK
//	multi_ack           ACK id continue the same, for any id  NAK             ACK last, or NAK
//	neither             ACK id, once    -                     NAK until then  NAK if none
func (s *Session) acknowledgeV0(ctx context.Context, req *storage.PackRequest, caps protocol.Capabilities, haves []object.ID, done bool) (bool, error) {
	common, err := s.common(ctx, haves)
	if err != nil {
		return false, err
	}
	detailed := caps.Has("multi_ack_detailed")
	multi := detailed || caps.Has("multi_ack")
	for _, id := range common {
		switch {
		case detailed:
			s.Out.Line("ACK ", id.String(), " common")
		case multi:
			s.Out.Line("ACK ", id.String(), " continue")
		case len(req.Haves) == 0:
			s.Out.Line("ACK ", id.String())
		}
		req.Haves = append(req.Haves, id)
	}
	if len(req.Haves) == 0 {
		s.Out.Line("NAK")
		return done, nil
	}
	if !multi {
		return done, nil
	}
	last := req.Haves[len(req.Haves)-1].String()
	if !done {
		ready, err := s.Repo.Covered(ctx, req.Wants, req.Haves)
		switch {
		case err != nil:
			return false, err
		case ready && detailed:
			s.Out.Line("ACK ", last, " ready")
			done = caps.Has("no-done")
		case ready:
			for _, id := range without(haves, common) {
				s.Out.Line("ACK ", id.String(), " continue")
			}
		}
		s.Out.Line("NAK")
	}
	if done {
		s.Out.Line("ACK ", last)
	}
	return done, nil
}

func appendIf(list []string, condition bool, entry string) []string {
	if condition {
		return append(list, entry)
	}
	return list
}
