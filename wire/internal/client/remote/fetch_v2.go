package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// fetchV2 repeats the whole request in every round, until the reply has a pack.
func (s *Session) fetchV2(ctx context.Context, req *FetchRequest) (*FetchResponse, io.Reader, error) {
	rounds := newRounds(req)
	for {
		haves, last, err := rounds.next()
		if err != nil {
			return nil, nil, err
		}
		resp := &FetchResponse{Refs: make(map[string]object.ID)}
		err = s.command(ctx, "fetch", func(w *pktline.Writer) {
			s.writeRequestV2(w, req, resp.Refs)
			s.writeIDs(w, "have ", slices.Concat(req.Haves, rounds.common, haves))
			if last {
				w.Line("done")
			}
		})
		if err != nil {
			return nil, nil, err
		}
		pack, err := s.readSections(resp, rounds)
		if err != nil || pack != nil {
			return resp, pack, err
		}
		if last {
			return nil, nil, errors.New("the remote sent no pack")
		}
	}
}

// writeRequestV2 writes the arguments of a fetch command, except for the haves. It
// asks for a want by name if the remote allows that, and then adds it to named.
func (s *Session) writeRequestV2(w *pktline.Writer, req *FetchRequest, named map[string]object.ID) {
	flag := func(name string, on bool) {
		if on {
			w.Line(name)
		}
	}
	flag("ofs-delta", true)
	flag("thin-pack", req.Thin)
	flag("include-tag", req.IncludeTags)
	flag("no-progress", s.opts.Message == nil)
	flag("sideband-all", s.Can("sideband-all"))
	flag("deepen-relative", req.Relative)
	flag("packfile-uris "+strings.Join(req.URIProtocols, ","), len(req.URIProtocols) > 0 && s.Can("packfile-uris"))
	for _, name := range req.ODBs {
		w.Line("odb ", protocol.EscapeODB(name))
	}
	s.writeLimits(w, req)
	byName := s.Can("ref-in-want")
	seen := make(map[object.ID]bool)
	for _, want := range req.Wants {
		if _, again := named[want.Name]; again {
			continue
		}
		if byName && strings.HasPrefix(want.Name, "refs/") {
			named[want.Name] = want.ID
			w.Line("want-ref ", want.Name)
			continue
		}
		if !seen[want.ID] {
			seen[want.ID] = true
			w.Line("want ", want.ID.String())
		}
	}
}

// readSections reads a reply up to its pack, and returns a reader of that. It
// returns nil if the reply has no pack, because the negotiation goes on. It takes
// the sections in any order, because git's order differs from the specification's.
func (s *Session) readSections(resp *FetchResponse, rounds *rounds) (io.Reader, error) {
	band := protocol.NewDemux(s.in, s.opts.Message)
	next := readLines(s.in.Next)
	if s.Can("sideband-all") {
		next = readLines(band.Next)
	}
	for {
		kind, section, err := next()
		if err != nil || kind == pktline.Flush {
			return nil, err
		}
		if section == "packfile" {
			return band, nil
		}
		end, err := next.each(func(line string) error { return s.readSectionLine(section, line, resp, rounds) })
		if err != nil || end == pktline.Flush {
			return nil, err
		}
	}
}

func (s *Session) readSectionLine(section, line string, resp *FetchResponse, rounds *rounds) error {
	first, rest, _ := strings.Cut(line, " ")
	switch {
	case section == "shallow-info":
		return s.readShallow(resp, line)
	case section == "acknowledgments" && (line == "NAK" || line == "ready"):
		return nil
	case section == "acknowledgments" && first == "ACK":
		id, err := s.parseID(rest)
		rounds.ack(id)
		return err
	case section == "wanted-refs":
		if _, asked := resp.Refs[rest]; !asked {
			return fmt.Errorf("the remote sent the ref %.200q, which was not asked for", rest)
		}
		id, err := s.parseID(first)
		resp.Refs[rest] = id
		return err
	case section == "packfile-uris":
		id, err := s.parseID(first)
		resp.URIs = append(resp.URIs, PackURI{id, rest})
		return err
	}
	return unexpected(section + ": " + line)
}
