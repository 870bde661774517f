// Package remote is the client's half of git's protocols, versions 0 to 2. It
// turns requests into packets and replies into values, and touches no repository.
//
// A [Session] starts by reading the remote's advertisement (advertisement.go),
// which tells the version and the capabilities. Before version 2 it lists all refs
// too, and one fetch or push follows. In version 2 the client sends any number of
// commands, such as ls-refs and fetch. A push never uses version 2.
//
// A fetch names the tips that it wants, and then offers commits that it has, in
// rounds, until the remote knows enough to send a pack (fetch.go, fetch_v0.go,
// fetch_v2.go). A push is one request with the refs to move and a pack, and the
// reply is a report on each ref (push.go).
//
// Over HTTP the remote is stateless: it forgets each request once it has replied.
// Other connections are streams on which the remote waits for us. So a session can
// hang up during long local work, and connects again for its next request.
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
	Format        object.Format     // The object format to take if the remote offers a choice.
	Message       func(text []byte) // Gets the remote's words for the user. Nil asks it to be quiet.
}

// Session talks to one service of a remote, or reads a bundle file as if it
// were one. It connects again when it must. It is not safe for concurrent use.
type Session struct {
	Format object.Format

	dialer  *transport.Dialer
	service string
	opts    Options

	conn        transport.Conn // Nil while hung up.
	in          *pktline.Reader
	remoteWaits bool // The last reply has been read to its end, and the remote waits for a request.

	v2     bool
	caps   protocol.Capabilities
	bundle *bundle.Header // Set if the remote is a bundle file.

	// An advertisement before version 2 also has these.
	refs          []refs.Ref
	shallow       []object.ID // The commits at which the remote's own history is cut.
	alternateTips []object.ID // The tips of the repositories that receive-pack borrows objects from.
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
		if info, err := (vfs.OS{}).Stat(d.Path); err == nil && info.Mode().IsRegular() {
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
	if s.remoteWaits && !s.conn.Stateless() {
		_ = s.conn.Send(transport.Bytes([]byte("0000"))) // A flush says that no more comes.
	}
	_ = s.conn.Close()
	s.conn = nil
}

// Pause hangs up a stream, so that the remote does not wait while we do other work.
// A stateless remote is not waiting anyway.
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

// connect dials and reads the advertisement, unless the session is connected.
func (s *Session) connect(ctx context.Context) error {
	if s.conn != nil {
		return nil
	}
	askForV2 := !s.opts.V0 && s.service == protocol.UploadPack
	conn, err := s.dialer.Dial(ctx, s.service, askForV2)
	if err != nil {
		return err
	}
	s.conn = conn
	// The buffer has room for two whole packets, so most are used without a copy.
	s.in = pktline.NewReader(bufio.NewReaderSize(s.conn, 128<<10))
	s.remoteWaits = false
	if err := s.readAdvertisement(); err != nil {
		s.Close()
		return err
	}
	s.remoteWaits = true
	return nil
}

// send collects the packets that write writes, and sends them as one request.
func (s *Session) send(write func(w *pktline.Writer)) error {
	var request bytes.Buffer
	w := pktline.NewWriter(&request)
	write(w)
	if err := w.Send(); err != nil {
		return err
	}
	return s.post(transport.Bytes(request.Bytes()))
}

// post sends a request. With a stateless remote the reply is a new stream, so what
// is still buffered of the last one is dropped.
func (s *Session) post(request *io.SectionReader) error {
	s.remoteWaits = false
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
		for _, c := range s.commonCapabilities() {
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

// commonCapabilities returns the capabilities that every request carries.
func (s *Session) commonCapabilities() (caps []string) {
	if s.caps.Has("agent") {
		caps = append(caps, "agent="+protocol.Agent)
	}
	if s.caps.Has("object-format") {
		caps = append(caps, "object-format="+s.Format.String())
	}
	return caps
}

// A lineReader returns the next packet as text, without its newline. It turns an
// ERR packet into an error.
type lineReader func() (pktline.Kind, string, error)

var errHungUp = fmt.Errorf("the remote hung up before the end of its reply: %w", io.ErrUnexpectedEOF)

func readLines(next func() (pktline.Kind, []byte, error)) lineReader {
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

// each calls f for every line up to a marker, such as a flush, and returns that marker.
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

// readReply reads a whole reply that is one list of lines.
func (s *Session) readReply(f func(line string) error) error {
	_, err := readLines(s.in.Next).each(f)
	s.remoteWaits = err == nil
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
