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

// fetchV0 sends the wants, then rounds of haves, then "done". A stateless
// remote gets the wants and the common commits again in every round.
func (s *Session) fetchV0(_ context.Context, req *FetchRequest) (*FetchResponse, io.Reader, error) {
	resp, rounds := &FetchResponse{Shallow: s.shallow}, newRounds(req)
	multiAck := s.Can("multi_ack") || s.Can("multi_ack_detailed")
	if !multiAck {
		rounds.size = maxInVain // Its silences cannot be told apart, so there is one round.
	}
	for first, last := true, false; !last; first = false {
		haves, exhausted, err := rounds.next()
		if err != nil {
			return nil, nil, err
		}
		last = exhausted || !multiAck
		whole := first || s.conn.Stateless()
		err = s.send(func(w *pktline.Writer) {
			if whole {
				s.writeRequestV0(w, req)
				s.writeIDs(w, "have ", slices.Concat(req.Haves, rounds.common))
			}
			if s.writeIDs(w, "have ", haves); last {
				w.Line("done")
			} else {
				w.Mark(pktline.Flush)
			}
		})
		if err == nil && whole && req.Deepens() {
			resp.Shallow, resp.Unshallow = slices.Clip(s.shallow), nil
			_, err = linesOf(s.in.Next).each(func(line string) error { return s.readShallow(resp, line) })
		}
		if err == nil && !last {
			err = s.readAcks(rounds)
		}
		if err != nil {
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

func (s *Session) writeRequestV0(w *pktline.Writer, req *FetchRequest) {
	caps := s.choose(map[string]bool{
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
			seen[want.ID], caps = true, ""
		}
	}
	s.writeBounds(w, req)
	w.Mark(pktline.Flush)
}

// choose returns the wanted capabilities that the remote has, each after a space.
func (s *Session) choose(wanted map[string]bool) string {
	chosen := []string{""}
	for _, c := range s.caps {
		if wanted[c] {
			chosen = append(chosen, c)
		}
	}
	return strings.Join(append(chosen, s.identity()...), " ")
}

// readAcks reads a round's "ACK ID continue|common|ready" lines, which NAK ends.
func (s *Session) readAcks(rounds *rounds) error {
	for next := linesOf(s.in.Next); ; {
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
	for next := linesOf(s.in.Next); ; {
		ahead, err := s.in.Rest().Peek(len("0008NAK"))
		if err == io.EOF {
			return errHungUp
		} else if err != nil {
			return err
		}
		if word := string(ahead[4:]); word != "ACK" && word != "NAK" && word != "ERR" {
			return nil
		}
		if _, _, err := next(); err != nil {
			return err
		}
	}
}
