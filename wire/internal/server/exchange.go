package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/reponame"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/listen"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// exchange is the server's side of one [Request], on any transport.
type exchange struct {
	*Handler
	req *Request

	conn *listen.Conn    // The bytes from and to the client.
	in   *request.Reader // Parses the client's commands. It is set by converse.
	out  *protocol.Mux   // Frames the replies.

	// repo is nil until the request is admitted. If a push will create the
	// repository, it stays nil until that has happened.
	repo        *storage.Repository
	releaseRepo func()

	// These describe the command in progress.
	record  Record
	started time.Time
}

// job is the work that a transport has chosen for a request.
type job func(context.Context, *exchange) error

// serve runs work for a request, within the limits. If that fails, it calls
// tellClient, which knows how the transport carries an error. Whatever happens,
// nothing stays held and the outcome is recorded.
func (h *Handler) serve(ctx context.Context, req *Request, link listen.Link, work job, tellClient func(*exchange, error)) error {
	x := &exchange{Handler: h, req: req, releaseRepo: func() {}, started: time.Now()}
	connCtx, conn := listen.Watch(ctx, link, h.Shared.limits.Idle)
	defer conn.Release()
	x.conn = conn
	x.out = protocol.NewMux(conn)

	err := x.run(connCtx, work)
	if err != nil {
		// If the client stalled or went away, that is the reason, whatever failed next.
		if connCtx.Err() != nil {
			err = context.Cause(connCtx)
		}
		tellClient(x, err)
		x.logFailure(ctx, err)
	}
	x.finishCommand(ctx, err)
	return err
}

// run counts the request against the limit, checks the repository's name, and does
// the work. Then it releases the repository, if the work has opened one.
func (x *exchange) run(ctx context.Context, work job) (err error) {
	running := x.Shared.running.Add(1)
	defer x.Shared.running.Add(-1)
	if limit := x.Shared.limits.Requests; running > int64(limit) {
		return refuseWith(http.StatusServiceUnavailable, "the server is at its limit Requests (%d); try again later", limit)
	}
	defer func() {
		x.releaseRepo()
		// A bug in a hook should cost only one request. net/http sees to that for
		// HTTP, and this does so for every transport.
		if cause := recover(); cause != nil {
			err = refusalFor(fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
		}
	}()
	x.req.Repo = strings.Trim(x.req.Repo, "/")
	if !reponame.Valid(x.req.Repo) {
		return refuseWith(http.StatusBadRequest, "invalid repository path %.200q", x.req.Repo)
	}
	return work(ctx, x)
}

func (x *exchange) logFailure(ctx context.Context, err error) {
	if x.Logger == nil {
		return
	}
	level := slog.LevelWarn
	if errors.Is(err, protocol.ErrUnauthorized) {
		level = slog.LevelInfo // Git always asks without credentials first.
	}
	x.Logger.Log(ctx, level, "request failed", "repo", x.req.Repo, "command", x.record.Command, "remote", x.req.RemoteAddr, "error", err)
}

// beginCommand notes a command that has been read, and what the client says of
// itself in the command's capabilities.
func (x *exchange) beginCommand(command string, caps protocol.Capabilities) {
	x.record.Command = command
	x.req.Agent, _ = caps.Get("agent")
	x.req.SessionID, _ = caps.Get("session-id")
	x.req.ServerOptions = caps.All("server-option")
}

// finishCommand passes the command in progress to the Record hook, and starts a
// fresh record for the next. Without a command, only a failure is passed on.
func (x *exchange) finishCommand(ctx context.Context, err error) {
	record := x.record
	record.Request = *x.req
	record.Duration = time.Since(x.started)
	record.Err = err
	record.BytesIn, record.BytesOut = x.conn.TakeCounts()
	if x.Hooks.Record != nil && (record.Command != "" || err != nil) {
		x.Hooks.Record(ctx, record)
	}
	x.record = Record{}
	x.started = time.Now()
}
