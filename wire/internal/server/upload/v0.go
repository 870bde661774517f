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

// wantRules say which objects a version 0 client may want, besides the advertised ones.
type wantRules struct {
	anything   bool
	reachable  bool // Whatever a ref reaches, even a hidden ref.
	hiddenTips bool // The values of hidden refs.
}

// wantRules reads the rules from the config. Version 2 has no such rules, so the
// default here is to allow anything too.
func (s *Session) wantRules() wantRules {
	anything := s.Repo.Bool("uploadpack.allowAnySHA1InWant", true)
	return wantRules{
		anything:   anything,
		reachable:  anything || s.Repo.Bool("uploadpack.allowReachableSHA1InWant", false),
		hiddenTips: anything || s.Repo.Bool("uploadpack.allowTipSHA1InWant", false),
	}
}

// AdvertiseV0 opens a conversation in version 0 or 1.
func (s *Session) AdvertiseV0(ctx context.Context, stateless bool) error {
	caps := []string{"multi_ack", "thin-pack", "side-band", "side-band-64k", "ofs-delta", "shallow",
		"deepen-since", "deepen-not", "deepen-relative", "no-progress", "include-tag", "multi_ack_detailed"}
	rules := s.wantRules()
	caps = appendIf(caps, rules.hiddenTips, "allow-tip-sha1-in-want")
	caps = appendIf(caps, rules.reachable, "allow-reachable-sha1-in-want")
	caps = appendIf(caps, stateless, "no-done")
	caps = appendIf(caps, s.allowsFilters(), "filter")
	caps = append(caps, s.Repo.Capabilities()...)
	if err := s.Repo.Err(); err != nil {
		return err
	}
	return s.Repo.Advertise(ctx, s.Out, caps, true)
}

// haveReader returns the client's next round of haves, and whether it ended in "done".
type haveReader func() (haves []object.ID, done bool, err error)

// FetchV0 answers a fetch in version 0 or 1, whose wants have just been read from in.
// A stateless request has only one round of haves. If that is not enough, the client
// sends a new request, in which it repeats what is known so far.
func (s *Session) FetchV0(ctx context.Context, in *request.Reader, f *request.Fetch, caps protocol.Capabilities, stateless bool) error {
	nextRound := haveReader(in.Haves)
	if stateless {
		// Over HTTP, the whole request must be read before the reply starts.
		haves, done, err := in.Haves()
		nextRound = func() ([]object.ID, bool, error) { return haves, done, err }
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
	packIsNext, err := s.negotiateV0(ctx, req, caps, nextRound, stateless)
	if err != nil || !packIsNext {
		return err
	}

	mode := packModeV0(caps)
	s.Out.SetMode(mode)
	if err := s.sendPack(ctx, f, req, nil, writeNoHeader); err != nil {
		return err
	}
	if mode != protocol.Raw {
		s.Out.Mark(pktline.Flush) // This ends the sideband.
	}
	return s.Out.Send()
}

// packModeV0 returns the best framing for the pack that the client understands.
func packModeV0(caps protocol.Capabilities) protocol.Mode {
	switch {
	case caps.Has("side-band-64k"):
		return protocol.Band
	case caps.Has("side-band"):
		return protocol.SmallBand
	default:
		return protocol.Raw
	}
}

// checkV0Wants refuses the wants that the wantRules do not allow.
func (s *Session) checkV0Wants(ctx context.Context, wants []object.ID, stateless bool) error {
	rules := s.wantRules()
	if rules.anything {
		return s.Repo.Err()
	}
	tips, err := s.Repo.Tips(ctx, rules.reachable || rules.hiddenTips)
	if err != nil {
		return err
	}
	refused := without(wants, tips)
	// A stateless client may have been shown a ref that has moved on since, so it
	// may always want what the tips reach.
	if len(refused) > 0 && (rules.reachable || stateless) {
		refused, err = s.Repo.Unreachable(ctx, refused, tips)
		if err != nil {
			return err
		}
	}
	return refuseWants(wants, refused)
}

// announceBoundary tells the client where its history will be cut off. In version 0
// that must come before the haves, and so before the pack is planned. It is found
// with a plan of its own, which leaves out all trees and so walks only commits.
func (s *Session) announceBoundary(ctx context.Context, req storage.PackRequest) error {
	commitsOnly, err := storage.ParseFilter("tree:0")
	if err != nil {
		return err
	}
	req.Filter = commitsOnly
	plan, err := s.Repo.PlanPack(ctx, &req)
	if err != nil {
		return err
	}
	s.writeShallow(plan.Shallow, plan.Unshallow)
	plan.Close()
	s.Out.Mark(pktline.Flush)
	return s.Out.Send()
}

// negotiateV0 answers rounds of haves, and adds the common ones to req. It reports
// false if no pack is to follow: the client has hung up, or it is stateless and will
// go on in another request.
func (s *Session) negotiateV0(ctx context.Context, req *storage.PackRequest, caps protocol.Capabilities, nextRound haveReader, stateless bool) (packIsNext bool, err error) {
	for {
		haves, done, err := nextRound()
		if err == io.EOF {
			return false, nil
		}
		if err != nil {
			return false, err
		}
		packIsNext, err := s.acknowledgeV0(ctx, req, caps, haves, done)
		if err != nil {
			return false, err
		}
		if packIsNext {
			return true, nil
		}
		if err := s.Out.Send(); err != nil {
			return false, err
		}
		if stateless {
			return false, nil
		}
	}
}

// acknowledgeV0 answers one round of haves, and adds the common ones to req. The
// client's capabilities choose one of three dialects. In this table of the answers,
// "last" is the latest common commit:
//
//	                    multi_ack_detailed  multi_ack                neither
//	a common have       ACK id common       ACK id continue          ACK id, for the first only
//	enough is common    ACK last ready      ACK id continue, for     nothing
//	                                        the other haves too
//	the client flushes  NAK                 NAK                      NAK if nothing is common
//	the client is done  ACK last, or NAK    ACK last, or NAK         NAK if nothing is common
func (s *Session) acknowledgeV0(ctx context.Context, req *storage.PackRequest, caps protocol.Capabilities, haves []object.ID, done bool) (packIsNext bool, err error) {
	common, err := s.commonObjects(ctx, haves)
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
	if done {
		s.Out.Line("ACK ", last)
		return true, nil
	}

	// The round ended in a flush. Say so if the client need not send more haves.
	ready, err := s.Repo.Covered(ctx, req.Wants, req.Haves)
	if err != nil {
		return false, err
	}
	switch {
	case ready && detailed:
		s.Out.Line("ACK ", last, " ready")
	case ready:
		for _, id := range without(haves, common) {
			s.Out.Line("ACK ", id.String(), " continue")
		}
	}
	s.Out.Line("NAK")

	// With no-done, "ready" ends the negotiation as if the client had said "done".
	if ready && detailed && caps.Has("no-done") {
		s.Out.Line("ACK ", last)
		return true, nil
	}
	return false, nil
}

func appendIf(list []string, condition bool, entry string) []string {
	if condition {
		return append(list, entry)
	}
	return list
}
