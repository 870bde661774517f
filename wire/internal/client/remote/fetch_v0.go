package remote

import (
	"context"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// fetchV0 sends the wants, then rounds of haves, then "done", and returns the
// reply up to its pack. A stateless remote gets the wants and the common commits
// again in every round.
func (s *Session) fetchV0(_ context.Context, req *FetchRequest) (*FetchResponse, io.Reader, error) {
	resp := &FetchResponse{Shallow: s.shallow}
	rounds := newRounds(req)

	// Without multi_ack, a remote that has found a common commit answers no more
	// rounds. That cannot be told from a slow answer, so there is one large round.
	multiAck := s.Can("multi_ack") || s.Can("multi_ack_detailed")
	if !multiAck {
		rounds.size = maxInVain
	}
	for round := 0; ; round++ {
		haves, exhausted, err := rounds.next()
		if err != nil {
			return nil, nil, err
		}
		last := exhausted || !multiAck
		withWants := round == 0 || s.conn.Stateless()
		err = s.send(func(w *pktline.Writer) {
			if withWants {
				s.writeRequestV0(w, req)
				s.writeIDs(w, "have ", slices.Concat(req.Haves, rounds.common))
			}
			s.writeIDs(w, "have ", haves)
			if last {
				w.Line("done")
			} else {
				w.Mark(pktline.Flush)
			}
		})
		if err != nil {
			return nil, nil, err
		}
		if withWants && req.Deepens() {
			if err := s.readNewEdge(resp); err != nil {
				return nil, nil, err
			}
		}
		if last {
			break
		}
		if err := s.readAcks(rounds); err != nil {
			return nil, nil, err
		}
	}

	if err := s.skipAcks(); err != nil {
		return nil, nil, err
	}
	if s.Can("side-band-64k") || s.Can("side-band") {
		return resp, protocol.NewDemux(s.in, s.opts.Message), nil
	}
	return resp, s.in.Rest(), nil
}

// readNewEdge reads where the remote will cut the history. The remote says so each
// time that it gets the wants, so this replaces what an earlier round has read.
func (s *Session) readNewEdge(resp *FetchResponse) error {
	resp.Shallow = slices.Clip(s.shallow)
	resp.Unshallow = nil
	_, err := readLines(s.in.Next).each(func(line string) error { return s.readShallow(resp, line) })
	return err
}

// writeRequestV0 writes the wants, the limits and a flush. The first want carries
// the capabilities.
func (s *Session) writeRequestV0(w *pktline.Writer, req *FetchRequest) {
	caps := s.chooseCapabilities(map[string]bool{
		"multi_ack_detailed": true,
		"multi_ack":          !s.Can("multi_ack_detailed"),
		"side-band-64k":      true,
		"side-band":          !s.Can("side-band-64k"),
		"ofs-delta":          true,
		"thin-pack":          req.Thin,
		"include-tag":        req.IncludeTags,
		"no-progress":        s.opts.Message == nil,
		"shallow":            req.Deepens() || len(req.Shallow) > 0,
		"deepen-since":       !req.Since.IsZero(),
		"deepen-not":         len(req.Not) > 0,
		"deepen-relative":    req.Relative,
		"filter":             req.Filter != "",
	})
	seen := make(map[object.ID]bool, len(req.Wants))
	for _, want := range req.Wants {
		if !seen[want.ID] {
			w.Line("want ", want.ID.String(), caps)
			seen[want.ID] = true
			caps = ""
		}
	}
	s.writeLimits(w, req)
	w.Mark(pktline.Flush)
}

// chooseCapabilities returns the wanted capabilities that the remote has, each after a space.
func (s *Session) chooseCapabilities(wanted map[string]bool) string {
	chosen := []string{""}
	for _, c := range s.caps {
		if wanted[c] {
			chosen = append(chosen, c)
		}
	}
	return strings.Join(append(chosen, s.commonCapabilities()...), " ")
}

// readAcks reads a round's "ACK ID continue|common|ready" lines, which NAK ends.
func (s *Session) readAcks(rounds *rounds) error {
	next := readLines(s.in.Next)
	for {
		_, line, err := next()
		if err != nil || line == "NAK" {
			return err
		}
		words := strings.Fields(line)
		if len(words) != 3 || words[0] != "ACK" {
			return unexpected(line)
		}
		id, err := s.parseID(words[1])
		if err != nil {
			return err
		}
		if words[2] == "ready" {
			rounds.over = true
		} else {
			rounds.ack(id)
		}
	}
}

// skipAcks moves to the pack. Servers differ in how many ACK and NAK lines
// answer "done", so it looks ahead instead of counting.
func (s *Session) skipAcks() error {
	next := readLines(s.in.Next)
	for {
		ahead, err := s.in.Rest().Peek(len("0008NAK"))
		if err == io.EOF {
			return errHungUp
		}
		if err != nil {
			return err
		}
		word := string(ahead[4:]) // After the packet's length.
		if word != "ACK" && word != "NAK" && word != "ERR" {
			return nil
		}
		if _, _, err := next(); err != nil {
			return err
		}
	}
}
