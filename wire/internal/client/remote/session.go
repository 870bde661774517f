// Package remote is the client's half of git's protocols, versions 0 to 2. It
// turns requests into packets and replies into values, and touches no repository.
package remote

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack/bundle"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
)

// Options shape a session.
type Options struct {
	V0            bool // Do not ask for version 2.
	ServerOptions []string
	Format        object.Format     // The one to take if the remote offers a choice.
	Message       func(text []byte) // Gets the remote's words for the user. Nil asks it to be quiet.
}

// Session talks to one service of a remote, or reads a bundle file as if it
// were one. It connects again when it must. It is not safe for concurrent use.
type Session struct {
	Format object.Format

	dialer  *transport.Dialer
	service string
	opts    Options

	conn transport.Conn // Nil while hung up.
	in   *pktline.Reader
	idle bool // The remote waits for a request.

	v2       bool
	caps     protocol.Capabilities
	refs     []refs.Ref     // Before version 2, the advertisement has them all,
	shallow  []object.ID    // and the remote's own shallow commits.
	borrowed []object.ID    // Tips of receive-pack's alternates.
	bundle   *bundle.Header // Set if the remote is a bundle file.
}

// Open connects and reads the advertisement. The connection ends with ctx.
func Open(ctx context.Context, d *transport.Dialer, service string, opts Options) (*Session, error) {
	for _, option := range opts.ServerOptions {
		if err := checkText("server option", option); err != nil {
			return nil, err
		}
	}
	s := &Session{dialer: d, service: service, opts: opts}
	if d.Scheme == "file" && service == protocol.UploadPack {
		if info, err := vfs.From(ctx).Stat(d.Path); err == nil && info.Mode().IsRegular() {
			return s, s.openBundle(ctx)
		}
	}
	if err := s.connect(ctx); err != nil {
		return nil, err
	}
	if len(opts.ServerOptions) > 0 && service == protocol.UploadPack && !s.caps.Has("server-option") {
		s.Close()
		return nil, unsupported("server options")
	}
	return s, nil
}

// Close hangs up. The session may still be used.
func (s *Session) Close() {
	if s.conn == nil {
		return
	}
	if s.idle && !s.conn.Stateless() {
		_ = s.conn.Send(transport.Bytes([]byte("0000")))
	}
	_ = s.conn.Close()
	s.conn = nil
}

// Pause hangs up if that frees the remote from waiting while we do other work.
func (s *Session) Pause() {
	if s.conn != nil && !s.conn.Stateless() {
		s.Close()
	}
}

// ODBs returns the names of the remote's external object databases.
func (s *Session) ODBs() []string {
	var names []string
	for _, word := range strings.Fields(strings.Join(s.caps.All("odb"), " ")) {
		if name, err := protocol.UnescapeODB(word); err == nil {
			names = append(names, name)
		}
	}
	return names
}

// Can reports whether the remote has a feature of fetching or pushing, such as "filter".
func (s *Session) Can(feature string) bool {
	if s.v2 {
		return s.caps.Features("fetch").Has(feature)
	}
	return s.caps.Has(feature)
}

func (s *Session) connect(ctx context.Context) (err error) {
	if s.conn != nil {
		return nil
	}
	if s.conn, err = s.dialer.Dial(ctx, s.service, !s.opts.V0 && s.service == protocol.UploadPack); err != nil {
		s.conn = nil
		return err
	}
	// With room for two whole packets, most are used where they were read.
	s.in = pktline.NewReader(bufio.NewReaderSize(s.conn, 128<<10))
	s.idle = false
	if err := s.readAdvertisement(); err != nil {
		s.Close()
		return err
	}
	s.idle = true
	return nil
}

// send makes a request of what write writes.
func (s *Session) send(write func(w *pktline.Writer)) error {
	var request bytes.Buffer
	w := pktline.NewWriter(&request)
	write(w)
	if err := w.Send(); err != nil {
		return err
	}
	return s.post(transport.Bytes(request.Bytes()))
}

func (s *Session) post(request *io.SectionReader) error {
	s.idle = false
	if s.conn.Stateless() {
		s.in.Rest().Reset(s.conn)
	}
	return s.conn.Send(request)
}

// command sends a version 2 command with the arguments that args writes.
func (s *Session) command(ctx context.Context, name string, args func(w *pktline.Writer)) error {
	if err := s.connect(ctx); err != nil {
		return err
	}
	if !s.v2 || !s.caps.Has(name) {
		return unsupported("the command " + name)
	}
	return s.send(func(w *pktline.Writer) {
		w.Line("command=", name)
		for _, c := range s.identity() {
			w.Line(c)
		}
		for _, option := range s.opts.ServerOptions {
			w.Line("server-option=", option)
		}
		w.Mark(pktline.Delim)
		args(w)
		w.Mark(pktline.Flush)
	})
}

// identity returns the capabilities that every request carries.
func (s *Session) identity() (caps []string) {
	if s.caps.Has("agent") {
		caps = append(caps, "agent="+protocol.Agent)
	}
	if s.caps.Has("object-format") {
		caps = append(caps, "object-format="+s.Format.String())
	}
	return caps
}

// A lineReader returns the next packet as text. The remote's ERR is an error.
type lineReader func() (pktline.Kind, string, error)

var errHungUp = fmt.Errorf("the remote hung up before the end of its reply: %w", io.ErrUnexpectedEOF)

func linesOf(next func() (pktline.Kind, []byte, error)) lineReader {
	return func() (pktline.Kind, string, error) {
		kind, data, err := next()
		switch err { //nolint:errorlint // A wrapped EOF has its explanation.
		case io.EOF, io.ErrUnexpectedEOF:
			err = errHungUp
		case nil:
			err = protocol.CheckERR(data)
		}
		return kind, string(bytes.TrimSuffix(data, []byte("\n"))), err
	}
}

// each calls f for every line up to a marker, which it returns.
func (next lineReader) each(f func(line string) error) (pktline.Kind, error) {
	for {
		kind, line, err := next()
		if err != nil || kind != pktline.Data {
			return kind, err
		}
		if err := f(line); err != nil {
			return 0, err
		}
	}
}

// reply reads a whole reply that is one list of lines.
func (s *Session) reply(f func(line string) error) error {
	_, err := linesOf(s.in.Next).each(f)
	s.idle = err == nil
	return err
}

// parseID reads an id that names an object.
func (s *Session) parseID(hex string) (object.ID, error) {
	id, err := s.Format.ParseID(hex)
	if err != nil || id.IsZero() {
		return object.ID{}, fmt.Errorf("the remote sent the bad %v id %.80q", s.Format, hex)
	}
	return id, nil
}

func unexpected(line string) error {
	return fmt.Errorf("the remote sent the unexpected line %.100q", line)
}

func unsupported(what string) error {
	return fmt.Errorf("the remote does not support %s: %w", what, errors.ErrUnsupported)
}

// checkText refuses text of the user's that would not stay one value of one packet.
func checkText(what, text string) error {
	if strings.ContainsAny(text, "\x00\n") {
		return fmt.Errorf("the %s %q holds a NUL or a newline", what, text)
	}
	return nil
}
