package helper

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
)

// ServeOptions configures [Serve].
type ServeOptions struct {
	// Logger learns why a request failed, which the protocol cannot carry.
	// Point it at standard error, where the client looks.
	Logger *slog.Logger
}

// Serve acts as a process helper for a backend, with the capabilities
// get_raw_obj, get_git_obj, put_raw_obj and have, and ids of either format. It
// checks the hash of all that passes.
//
// It returns nil when the input ends between requests, and an error if the
// client breaks the protocol or the context ends. After an error, one read of
// in may still be waiting.
func Serve(ctx context.Context, b external.Backend, in io.Reader, out io.Writer, opts *ServeOptions) error {
	// The pipe lets the context end a wait for input.
	input, feed := io.Pipe()
	defer input.Close()
	defer context.AfterFunc(ctx, func() { feed.CloseWithError(ctx.Err()) })()
	go func() {
		_, err := io.Copy(feed, in)
		feed.CloseWithError(err)
	}()

	s := &server{
		backend: b,
		in:      pktline.NewReader(input),
		out:     pktline.NewWriter(bufio.NewWriterSize(out, 4+pktline.MaxData)),
		logger:  cmp.Or(cmp.Or(opts, &ServeOptions{}).Logger, slog.New(slog.DiscardHandler)),
	}
	s.content = bufio.NewWriterSize(packets{s.out}, pktline.MaxData)
	err := s.shakeHands()
	for err == nil {
		err = s.answer(ctx)
	}
	if err == io.EOF {
		return nil
	}
	return fmt.Errorf("serve as a helper: %w", err)
}

type server struct {
	backend external.Backend
	in      *pktline.Reader
	out     *pktline.Writer
	content *bufio.Writer // Fills data packets.
	logger  *slog.Logger
	caps    []string
}

func (s *server) shakeHands() error {
	lines, err := readList(s.in)
	if err != nil {
		return err
	}
	if len(lines) == 0 || lines[0] != clientGreeting || !slices.Contains(lines, versionLine) {
		return fmt.Errorf("the greeting is %.40q, not %s with %s", lines[:min(len(lines), 3)], clientGreeting, versionLine)
	}
	if err := sendList(s.out, "", serverGreeting, versionLine); err != nil {
		return err
	}
	if lines, err = readList(s.in); err != nil {
		return err
	}
	s.caps = slices.DeleteFunc([]string{verbGetRaw, verbGetGit, verbPut, verbHave}, func(name string) bool {
		return !slices.Contains(lines, capabilityKey+name)
	})
	return sendList(s.out, capabilityKey, s.caps...)
}

func (s *server) readRequest() (req request, err error) {
	lines, err := readList(s.in)
	if err != nil {
		return req, err
	}
	if len(lines) == 0 {
		return req, errors.New("a request is empty")
	}
	req.verb = strings.TrimPrefix(lines[0], "command=")
	if lines[0] == "command="+verbInit {
		return req, nil // Its arguments are to be ignored.
	}
	if !slices.Contains(s.caps, req.verb) {
		return req, fmt.Errorf("%.40q is not a command that was agreed on", lines[0])
	}
	keys := requestKeys(req.verb)
	if !slices.EqualFunc(lines, keys, strings.HasPrefix) {
		return req, fmt.Errorf("%s takes exactly the keys %q", req.verb, keys)
	}
	value := func(i int) string { return lines[i][len(keys[i]):] }
	if len(keys) > 1 {
		req.info.ID, err = object.ParseID(value(1))
	}
	if len(keys) > 2 && err == nil {
		req.info, err = parseInfo(req.info.ID, value(2), value(3))
	}
	return req, err
}

// answer serves one request. An error from it ends the conversation. An error from
// the backend only becomes the reply's status.
func (s *server) answer(ctx context.Context) error {
	req, err := s.readRequest()
	if err != nil {
		return err
	}
	var failure error
	switch req.verb {
	case verbHave:
		failure = s.have(ctx)
	case verbGetRaw, verbGetGit:
		failure = s.get(ctx, req)
	case verbPut:
		body := &upload{in: s.in}
		failure = s.backend.Put(ctx, req.info, object.Verify(req.info, body))
		if _, err := io.Copy(io.Discard, body); err != nil {
			return fmt.Errorf("put %s: %w", req.info.ID, err)
		}
	}
	result := statusError
	switch {
	case failure == nil:
		result = statusSuccess
	case errors.Is(failure, statusNotFound):
		result = statusNotFound
	case req.verb == verbHave && errors.Is(failure, errors.ErrUnsupported):
		result = statusAbort
	default:
		s.logger.ErrorContext(ctx, "request failed", "command", req.verb, "error", failure)
	}
	return sendList(s.out, statusKey, string(result))
}

func (s *server) endContent() {
	_ = s.content.Flush() // The error sticks to s.out.
	s.out.Mark(pktline.Flush)
}

func (s *server) have(ctx context.Context) error {
	defer s.endContent()
	for info, err := range s.backend.List(ctx) {
		if err != nil {
			return err
		}
		line := fmt.Sprintln(info.ID, info.Size, info.Type)
		if len(line) > s.content.Available() { // A packet holds whole lines.
			_ = s.content.Flush()
		}
		if _, err := s.content.WriteString(line); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) get(ctx context.Context, req request) error {
	r, err := s.backend.Get(ctx, req.info.ID)
	if req.verb == verbGetRaw {
		size, kind := "0", "none"
		if err == nil {
			size, kind = strconv.FormatInt(r.Size, 10), r.Type.String()
		}
		s.out.Line("size=", size)
		s.out.Line("kind=", kind)
	}
	if errors.Is(err, object.ErrNotFound) {
		return statusNotFound
	}
	if err != nil {
		return err
	}
	defer r.Close()
	defer s.endContent()
	content := object.Verify(object.Info{ID: req.info.ID, Type: r.Type, Size: r.Size}, r)
	if req.verb == verbGetGit {
		return loose.Encode(s.content, r.Type, r.Size, content)
	}
	_, err = s.content.ReadFrom(content)
	return err
}

// An upload reads data packets up to a flush packet.
type upload struct {
	in   *pktline.Reader
	rest []byte
	err  error
}

func (u *upload) Read(p []byte) (int, error) {
	if len(u.rest) == 0 && u.err == nil {
		u.rest, u.err = nextData(u.in)
		if u.rest == nil && u.err == nil {
			u.err = io.EOF
		}
	}
	n := copy(p, u.rest)
	u.rest = u.rest[n:]
	return n, u.err
}
