package remote

import (
	"cmp"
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

// Command asks the remote to move a ref. A zero New deletes it.
type Command struct {
	Name     string
	Old, New object.ID
}

// PushRequest is a push.
type PushRequest struct {
	Commands  []Command
	Shallow   []object.ID // The commits whose parents we lack.
	Atomic    bool
	Options   []string
	WritePack func(w io.Writer) error // Not called if every command deletes.
	Sent      func(done, total int64) // Told how much of the request has gone. May be nil.
}

// Tips returns the objects that receive-pack has advertised. It has each of them
// with all that they reach.
func (s *Session) Tips() []object.ID {
	tips := slices.Clone(s.alternateTips)
	for _, ref := range s.refs {
		tips = append(tips, ref.ID)
	}
	return tips
}

// Push sends a request, reads the report, and hangs up. For each command it returns
// the remote's reason for refusing, or "" if the remote accepted it.
//
// Nothing is sent until the whole pack is ready, because some hosts give up on a
// request that pauses.
func (s *Session) Push(ctx context.Context, req *PushRequest) (reasons []string, err error) {
	if err := s.connect(ctx); err != nil {
		return nil, err
	}
	if err := s.checkPush(req); err != nil {
		return nil, err
	}
	request := new(spool)
	defer request.Close()
	if err := s.writePush(request, req); err != nil {
		return nil, err
	}
	defer s.Close()
	if err := s.post(request.reader(req.Sent)); err != nil {
		return nil, err
	}
	if !s.Can("side-band-64k") {
		return s.readReport(s.in, req.Commands)
	}
	band := protocol.NewDemux(s.in, s.opts.Message)
	reasons, err = s.readReport(pktline.NewReader(band), req.Commands)
	if err != nil {
		return reasons, err
	}
	_, _ = io.Copy(io.Discard, band) // This passes on what hooks say after the report.
	return reasons, nil
}

func (s *Session) checkPush(req *PushRequest) error {
	for _, option := range req.Options {
		if err := checkText("push option", option); err != nil {
			return err
		}
	}
	switch {
	case req.Atomic && !s.Can("atomic"):
		return unsupported("atomic pushes")
	case len(req.Options) > 0 && !s.Can("push-options"):
		return unsupported("push options")
	}
	return nil
}

// writePush writes a whole request:
//
//	shallow ID...
//	OLD NEW NAME\0CAPABILITY...  the first command
//	OLD NEW NAME...              the others
//	flush
//	OPTION..., flush             if there are options
//	the pack                     unless every command deletes
func (s *Session) writePush(out io.Writer, req *PushRequest) error {
	w := pktline.NewWriter(out)
	s.writeIDs(w, "shallow ", req.Shallow)
	caps := "\x00" + s.chooseCapabilities(map[string]bool{
		"report-status": true,
		"side-band-64k": true,
		"quiet":         s.opts.Message == nil,
		"atomic":        req.Atomic,
		"push-options":  len(req.Options) > 0,
	})
	for _, c := range req.Commands {
		w.Packet(fmt.Appendf(nil, "%s %s %s%s", s.Format.Hex(c.Old), s.Format.Hex(c.New), c.Name, caps))
		caps = ""
	}
	w.Mark(pktline.Flush)
	if len(req.Options) > 0 {
		for _, option := range req.Options {
			w.Line(option)
		}
		w.Mark(pktline.Flush)
	}
	if err := w.Send(); err != nil {
		return err
	}
	needsPack := slices.ContainsFunc(req.Commands, func(c Command) bool { return !c.New.IsZero() })
	if !needsPack {
		return nil
	}
	return req.WritePack(out)
}

// readReport reads "unpack ok|REASON", then "ok NAME" or "ng NAME REASON" for each command.
func (s *Session) readReport(in *pktline.Reader, commands []Command) ([]string, error) {
	reasons := make([]string, len(commands))
	if !s.Can("report-status") {
		_, err := io.Copy(io.Discard, in.Rest())
		return reasons, err
	}
	var unpack string
	reported := make(map[string]string, len(commands)) // Each ref's reason, or "" for "ok".
	_, err := readLines(in.Next).each(func(line string) error {
		verb, rest, _ := strings.Cut(line, " ")
		switch verb {
		case "unpack":
			unpack = rest
		case "ok":
			reported[rest] = ""
		case "ng":
			name, reason, _ := strings.Cut(rest, " ")
			reported[name] = cmp.Or(reason, "no reason given")
		default:
			return unexpected(line)
		}
		return nil
	})
	if err == nil && unpack == "" {
		err = errors.New("the remote sent no report")
	}
	if err != nil {
		return nil, fmt.Errorf("the push may or may not have taken effect: %w", err)
	}
	for i, c := range commands {
		reason, ok := reported[c.Name]
		switch {
		case unpack != "ok" && (reason != "" || !ok):
			// The pack's fault says more than the reason that each ref then gets.
			reason = "unpack failed: " + unpack
		case !ok:
			reason = "no status reported"
		}
		reasons[i] = reason
	}
	return reasons, nil
}
