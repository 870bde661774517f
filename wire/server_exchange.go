package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path/filepath"
	"runtime/debug"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/listen"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/request"
	"github.com/gitkeel/gitkeel/wire/internal/served"
)

// exchange is the server's side of one [Request], on any transport.
type exchange struct {
	*Server
	req  *Request
	conn *listen.Conn
	in   *request.Reader
	out  *protocol.Mux

	repo    *storage.Repository // Nil until a push creates it.
	release func()

	record  Record // Of the command in progress.
	started time.Time
}

// refusal is an error whose text for the client may differ from the log's.
type refusal struct {
	error
	status int
	text   string
}

func (r *refusal) Unwrap() error { return r.error }

func refuseWith(status int, format string, args ...any) *refusal {
	err := fmt.Errorf(format, args...)
	return &refusal{err, status, err.Error()}
}

// refusalFor decides what a client learns of an error from the application.
func refusalFor(err error) *refusal {
	switch r, ok := errors.AsType[*refusal](err); {
	case ok:
		return r
	case errors.Is(err, ErrUnauthorized):
		return &refusal{err, http.StatusUnauthorized, err.Error()}
	case errors.Is(err, ErrForbidden):
		return &refusal{err, http.StatusForbidden, err.Error()}
	case errors.Is(err, ErrUnavailable):
		return &refusal{err, http.StatusServiceUnavailable, ErrUnavailable.Error()}
	case errors.Is(err, storage.ErrNotRepository):
		return &refusal{err, http.StatusNotFound, protocol.NoRepository}
	}
	return &refusal{err, http.StatusInternalServerError, "internal error; see the server's log"}
}

// serve runs work for a request, within the limits, and has fail tell the client
// of an error. Whatever happens, nothing stays held and the error is recorded.
func (s *Server) serve(ctx context.Context, req *Request, link listen.Link, work func(context.Context, *exchange) error, fail func(*exchange, error)) error {
	s.init()
	x := &exchange{Server: s, req: req, release: func() {}, started: time.Now()}
	connCtx, conn := listen.Watch(ctx, link, s.limits.Idle)
	x.conn, x.out = conn, protocol.NewMux(conn)
	defer conn.Release()

	err := x.run(connCtx, work)
	if err != nil {
		if connCtx.Err() != nil {
			err = context.Cause(connCtx)
		}
		fail(x, err)
		level := slog.LevelWarn
		if errors.Is(err, ErrUnauthorized) {
			level = slog.LevelInfo // Git always asks without credentials first.
		}
		if s.Logger != nil {
			s.Logger.Log(ctx, level, "request failed", "repo", req.Repo, "command", x.record.Command, "remote", req.RemoteAddr, "error", err)
		}
	}
	x.finish(ctx, err)
	return err
}

func (x *exchange) run(ctx context.Context, work func(context.Context, *exchange) error) (err error) {
	defer x.running.Add(-1)
	if x.running.Add(1) > int64(x.limits.Requests) {
		return refuseWith(http.StatusServiceUnavailable, "the server is at its limit Requests (%d); try again later", x.limits.Requests)
	}
	defer func() {
		x.release()
		// As net/http does, so that a bug in a hook costs one request on any transport.
		if cause := recover(); cause != nil {
			err = refusalFor(fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
		}
	}()
	x.req.Repo = strings.Trim(x.req.Repo, "/")
	if !validRepoName(x.req.Repo) {
		return refuseWith(http.StatusBadRequest, "invalid repository path %.200q", x.req.Repo)
	}
	return work(ctx, x)
}

func validRepoName(name string) bool {
	for element := range strings.SplitSeq(name, "/") {
		if element == "." || element == ".." || element == "" && name != "" {
			return false
		}
	}
	return len(name) <= 1024 && !strings.ContainsFunc(name, func(c rune) bool { return c < ' ' || c == 0x7f || c == '\\' })
}

// admit authorizes the request and opens its repository. The transport is its
// section in git's config, if it has one.
func (x *exchange) admit(ctx context.Context, transport string) (err error) {
	switch {
	case x.Authorize != nil:
		err = x.Authorize(ctx, x.req)
	case x.req.Push:
		err = fmt.Errorf("%w: this server is read-only", ErrForbidden)
	}
	if err != nil {
		return refusalFor(err)
	}
	if err = x.open(ctx); errors.Is(err, storage.ErrNotRepository) && x.req.Push && x.Create != nil {
		return nil
	}
	if err != nil || transport == "" {
		return err
	}
	return x.allowedBy(ctx, transport)
}

func (x *exchange) open(ctx context.Context) error {
	if x.Repos == nil {
		return refusalFor(storage.ErrNotRepository)
	}
	repo, release, err := x.Repos.Open(ctx, x.req)
	if err != nil {
		return refusalFor(err)
	}
	x.repo, x.release = repo, release
	return nil
}

// allowedBy checks git's keys that turn a service off for one repository, such
// as http.receivePack and daemon.uploadPack.
func (x *exchange) allowedBy(ctx context.Context, section string) error {
	key := section + ".uploadPack"
	if x.req.Push {
		key = section + ".receivePack"
	}
	config, err := x.repo.Config(ctx)
	if err != nil {
		return err
	}
	on, err := config.Bool(key, true)
	if err == nil && !on {
		err = fmt.Errorf("%w: %s is false", ErrForbidden, key)
	}
	return err
}

// configured applies git's key for a limit. It replaces the default, but can
// only lower a field of Limits that is set.
func (x *exchange) configured(ctx context.Context, key string, field, limit int64) (int64, error) {
	config, err := x.repo.Config(ctx)
	if err != nil {
		return 0, err
	}
	value, err := config.Int(key, 0)
	if value > 0 && (field == 0 || value < limit) {
		limit = min(value, 1<<62)
	}
	return limit, err
}

// converse holds the conversation of an admitted request.
func (x *exchange) converse(ctx context.Context, in io.Reader) (err error) {
	size := x.limits.RequestBytes
	if x.req.HTTP != nil && !x.req.Push {
		if size, err = x.configured(ctx, "http.maxRequestBuffer", x.Limits.RequestBytes, size); err != nil {
			return err
		}
	}
	x.in = request.NewReader(in, request.Limits{
		Bytes: size, Wants: int64(x.limits.Wants), Haves: int64(x.limits.Haves),
		Prefixes: int64(x.limits.Prefixes), Commands: int64(x.limits.Commands), Pool: &x.requests,
	})
	defer x.in.Release()
	advertise, answer := x.advertiseUpload, x.answerV0
	if x.req.Push {
		advertise, answer = x.advertiseReceive, x.receive
	} else if x.version() == 2 {
		answer = x.answerV2
	}
	if x.req.AdvertiseOnly || !x.req.Stateless {
		x.record.Command = "advertise"
		if x.version() == 1 {
			x.out.Line("version 1")
		}
		if err := advertise(ctx); err != nil || x.req.AdvertiseOnly {
			return err
		}
		x.finish(ctx, nil)
	}
	for {
		if _, err := x.in.Rest().Peek(1); err == nil {
			x.started = time.Now() // Waiting for a command is no part of it.
		}
		if err := answer(ctx); err == io.EOF {
			return nil
		} else if err != nil || x.req.Stateless || x.version() != 2 {
			return err
		}
		x.in.Release()
		x.finish(ctx, nil)
		x.out.SetMode(protocol.Plain)
	}
}

// version returns the protocol's. Version 2 has no push, so that falls back to 0.
func (x *exchange) version() int {
	if v := protocol.Version(x.req.Protocol); v != 2 || !x.req.Push {
		return v
	}
	return 0
}

// view returns the repository as the request may see it now.
func (x *exchange) view(ctx context.Context) (_ *served.Repo, err error) {
	var visible func(string) bool
	if x.RefFilter != nil {
		if visible, err = x.RefFilter(ctx, x.req); err != nil {
			return nil, refusalFor(err)
		}
	}
	if x.req.Push {
		return served.New(ctx, x.repo, "receive", visible)
	}
	return served.New(ctx, x.repo, "uploadpack", visible)
}

func (x *exchange) begin(command string, caps protocol.Capabilities) {
	x.record.Command = command
	x.req.Agent, _ = caps.Get("agent")
	x.req.SessionID, _ = caps.Get("session-id")
	x.req.ServerOptions = caps.All("server-option")
}

// finish reports the command in progress, if there is one or it failed.
func (x *exchange) finish(ctx context.Context, err error) {
	r := x.record
	r.Request, r.Duration, r.Err = *x.req, time.Since(x.started), err
	r.BytesIn, r.BytesOut = x.conn.TakeCounts()
	if x.Record != nil && (r.Command != "" || err != nil) {
		x.Record(ctx, r)
	}
	x.record, x.started = Record{}, time.Now()
}

// explain returns an error as one line for the client, without the server's paths.
func (x *exchange) explain(err error) string {
	text := err.Error()
	if r, ok := errors.AsType[*refusal](err); ok {
		text = r.text
	} else if errors.Is(err, ErrUnavailable) {
		text = ErrUnavailable.Error()
	} else if x.repo != nil && len(x.repo.Dir()) > 1 {
		text = strings.ReplaceAll(text, x.repo.Dir()+string(filepath.Separator), "")
	}
	text = strings.Map(func(c rune) rune { return max(c, ' ') }, text)
	return text[:min(len(text), 2000)]
}

func (x *exchange) failInBand(err error) {
	if _, told := errors.AsType[*reported](err); !told {
		x.out.Fail(x.explain(err))
	}
}
