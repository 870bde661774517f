package upload

import (
	"context"
	"fmt"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// fetchV2 writes these sections, with a delimiter after each but the last:
// acknowledgments, shallow-info, wanted-refs, packfile-uris, packfile.
func (s *Session) fetchV2(ctx context.Context, f *request.Fetch) error {
	if f.SidebandAll && !s.allowsSidebandAll() {
		return s.turnedOff("sideband-all")
	}
	wanted, err := s.wantedRefs(ctx, f)
	if err != nil {
		return err
	}
	req, err := s.packRequest(ctx, f)
	if err != nil {
		return err
	}
	if req.Haves, err = s.common(ctx, f.Haves); err != nil {
		return err
	}
	if len(req.Wants) == 0 && (f.Done || !f.WaitForDone) {
		return nil
	}
	if f.SidebandAll {
		s.Out.SetMode(protocol.BandedText)
	}
	// As in git, a request without haves has nothing to negotiate.
	if !f.Done && (len(f.Haves) > 0 || f.WaitForDone) {
		if ready, err := s.acknowledgeV2(ctx, req, f.WaitForDone); err != nil || !ready {
			return err
		}
	}
	uris, err := s.offerURIs(ctx, f, req)
	if err != nil {
		return err
	}
	ownBoundary, err := s.Repo.Shallow(ctx)
	if err != nil {
		return err
	}
	shallow := f.Deepens() || len(f.Shallow) > 0 || len(ownBoundary) > 0
	sections := func(h header) {
		if shallow {
			s.Out.Line("shallow-info")
			s.writeShallow(h.shallow, h.unshallow)
			s.Out.Mark(pktline.Delim)
		}
		s.writeSection("wanted-refs", wanted)
		s.writeSection("packfile-uris", h.uris)
		s.Out.Line("packfile")
		s.Out.SetMode(protocol.Band)
	}
	if !shallow && uris == nil {
		// Nothing waits for the plan, so keepalives can start before it.
		sections(header{})
		sections = func(header) {}
	}
	return s.sendPack(ctx, f, req, uris, sections)
}

// wantedRefs adds the refs that the client names to its wants, and returns the
// lines that tell it their values.
func (s *Session) wantedRefs(ctx context.Context, f *request.Fetch) ([]string, error) {
	if len(f.WantRefs) > 0 && !s.allowsRefInWant() {
		return nil, s.turnedOff("ref-in-want")
	}
	var lines []string
	for _, name := range f.WantRefs {
		ref, ok, err := s.Repo.Lookup(ctx, name)
		if err != nil {
			return nil, err
		}
		if !ok || ref.ID.IsZero() {
			return nil, fmt.Errorf("unknown ref %.200q: %w", name, refs.ErrNotFound)
		}
		f.Wants, lines = append(f.Wants, ref.ID), append(lines, ref.ID.String()+" "+name)
	}
	return lines, nil
}

func (s *Session) acknowledgeV2(ctx context.Context, req *storage.PackRequest, waitForDone bool) (ready bool, err error) {
	if len(req.Haves) > 0 && !waitForDone {
		if ready, err = s.Repo.Covered(ctx, req.Wants, req.Haves); err != nil {
			return false, err
		}
	}
	s.Out.Line("acknowledgments")
	if len(req.Haves) == 0 {
		s.Out.Line("NAK")
	}
	for _, id := range req.Haves {
		s.Out.Line("ACK ", id.String())
	}
	if ready {
		s.Out.Line("ready")
		s.Out.Mark(pktline.Delim)
	}
	return ready, nil
}

func (s *Session) writeSection(name string, lines []string) {
	if len(lines) == 0 {
		return
	}
	s.Out.Line(name)
	for _, line := range lines {
		s.Out.Line(line)
	}
	s.Out.Mark(pktline.Delim)
}
