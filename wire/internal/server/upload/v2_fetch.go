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

// fetchV2 answers the fetch command. The reply has up to five sections, with a
// delimiter after each but the last: acknowledgments, shallow-info, wanted-refs,
// packfile-uris and packfile. If the negotiation must go on, it has only the first,
// and the client sends another fetch command with more haves.
func (s *Session) fetchV2(ctx context.Context, f *request.Fetch) error {
	// Check what the client asks for.
	if f.SidebandAll && !s.allowsSidebandAll() {
		return s.errTurnedOff("sideband-all")
	}
	wantedRefLines, err := s.wantedRefs(ctx, f)
	if err != nil {
		return err
	}
	req, err := s.packRequest(ctx, f)
	if err != nil {
		return err
	}
	req.Haves, err = s.commonObjects(ctx, f.Haves)
	if err != nil {
		return err
	}
	// A request without wants gets an empty reply, unless its purpose is to negotiate.
	onlyNegotiates := f.WaitForDone && !f.Done
	if len(req.Wants) == 0 && !onlyNegotiates {
		return nil
	}
	if f.SidebandAll {
		s.Out.SetMode(protocol.BandedText)
	}

	// Negotiate. As in git, a request without haves goes straight to the pack.
	if !f.Done && (len(f.Haves) > 0 || f.WaitForDone) {
		ready, err := s.acknowledgeV2(ctx, req, f.WaitForDone)
		if err != nil || !ready {
			return err
		}
	}

	// Send the pack, after the sections that describe it.
	uris, err := s.offerURIs(ctx, f, req)
	if err != nil {
		return err
	}
	ownShallow, err := s.Repo.Shallow(ctx)
	if err != nil {
		return err
	}
	needsShallowInfo := f.Deepens() || len(f.Shallow) > 0 || len(ownShallow) > 0
	writeSections := func(h header) {
		if needsShallowInfo {
			s.Out.Line("shallow-info")
			s.writeShallow(h.shallow, h.unshallow)
			s.Out.Mark(pktline.Delim)
		}
		s.writeSection("wanted-refs", wantedRefLines)
		s.writeSection("packfile-uris", h.uris)
		s.Out.Line("packfile")
		s.Out.SetMode(protocol.Band)
	}
	if needsShallowInfo || uris != nil {
		return s.sendPack(ctx, f, req, uris, writeSections)
	}
	// No section depends on the pack's plan. Writing them first opens the sideband,
	// so keepalives can be sent while the pack is being planned.
	writeSections(header{})
	return s.sendPack(ctx, f, req, nil, writeNoHeader)
}

// wantedRefs adds the refs that the client names to its wants, and returns the
// lines that tell it their values.
func (s *Session) wantedRefs(ctx context.Context, f *request.Fetch) ([]string, error) {
	if len(f.WantRefs) > 0 && !s.allowsRefInWant() {
		return nil, s.errTurnedOff("ref-in-want")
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
		f.Wants = append(f.Wants, ref.ID)
		lines = append(lines, ref.ID.String()+" "+name)
	}
	return lines, nil
}

// acknowledgeV2 lists the common commits, and reports whether they are enough to send
// the pack. With waitForDone, only the client may decide that.
func (s *Session) acknowledgeV2(ctx context.Context, req *storage.PackRequest, waitForDone bool) (ready bool, err error) {
	if len(req.Haves) > 0 && !waitForDone {
		ready, err = s.Repo.Covered(ctx, req.Wants, req.Haves)
		if err != nil {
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

// writeSection writes a section that another will follow, unless it is empty.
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
