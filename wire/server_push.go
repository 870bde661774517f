package wire

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/receive"
	"github.com/gitkeel/gitkeel/wire/internal/request"
)

// IncomingPush is what the hooks of a [Server] see. It is valid only while they run.
type IncomingPush struct {
	Request *Request

	// Repo is the repository. For BeforePush it is a read-only view that
	// includes the pushed objects.
	Repo *storage.Repository

	// Commands includes those that were refused. A hook changes only their Err.
	Commands []*RefCommand

	Options []string // From "git push -o".
	Atomic  bool     // One refusal refuses all.

	// Messages go to the pusher's terminal.
	Messages io.Writer
}

// RefCommand is the request to move one ref.
type RefCommand struct {
	Name string
	Old  object.ID // Zero creates the ref.
	New  object.ID // Zero deletes it.
	Err  error     // Why it is refused; the pusher sees the text.
}

func (x *exchange) advertiseReceive(ctx context.Context) error {
	if x.repo == nil {
		return receive.AdvertiseUnborn(x.out)
	}
	repo, err := x.view(ctx)
	if err != nil {
		return err
	}
	return receive.Advertise(ctx, repo, x.out)
}

func (x *exchange) receive(ctx context.Context) error {
	push, err := x.in.Push()
	if err != nil {
		return err
	}
	x.begin("push", push.Capabilities)
	if push.Capabilities.Has("side-band-64k") {
		x.out.SetMode(protocol.Band)
	}
	if x.repo == nil {
		if err := x.create(ctx, push); err != nil {
			return err
		}
	}
	repo, err := x.view(ctx)
	if err != nil {
		return err
	}
	session, err := receive.New(repo, push, x.out)
	if err != nil {
		return err
	}
	defer session.Close()

	size, err := x.configured(ctx, "receive.maxInputSize", x.Limits.PushBytes, x.limits.PushBytes)
	if err != nil {
		return err
	}
	x.record.Objects, err = session.Unpack(ctx, x.in.Rest(), size)
	if err != nil {
		session.Report(x.explain(err), x.explain)
		_ = session.End()
		return &reported{err}
	}
	if err := session.Check(ctx); err != nil {
		return err
	}
	x.beforePush(ctx, session)
	if err := session.Commit(ctx); err != nil {
		return err
	}
	x.settleHead(ctx, session)
	// The client learns the result first, but prints until the sideband ends.
	session.Report("ok", x.explain)
	if x.AfterPush != nil && session.Pending() {
		x.AfterPush(context.WithoutCancel(ctx), x.incoming(session, x.repo))
	}
	return session.End()
}

// reported is an error that the client has been told of.
type reported struct{ error }

func (r *reported) Unwrap() error { return r.error }

// create makes the repository in the push's format, with HEAD on a branch that it brings.
// If it brings none, the first push that does will choose.
func (x *exchange) create(ctx context.Context, push *request.Push) error {
	if !push.HasPack() {
		return refusalFor(storage.ErrNotRepository)
	}
	opts := &storage.InitOptions{Bare: true, Format: push.Format}
	opts.Branch = receive.BranchForHead(push.Updates)
	hasBranch := opts.Branch != ""
	createErr := x.Create(ctx, x.req, opts)
	// Another push may have won the race to create it.
	err := x.open(ctx)
	if err != nil && createErr != nil {
		return refusalFor(fmt.Errorf("cannot create the repository: %w", createErr))
	}
	if err != nil || createErr != nil || hasBranch {
		return err
	}
	return receive.LeaveHeadOpen(ctx, x.repo)
}

// settleHead only warns of a failure, because the push itself has succeeded.
func (x *exchange) settleHead(ctx context.Context, session *receive.Session) {
	if err := session.SettleHead(ctx); err != nil {
		x.repo.Logger().WarnContext(ctx, "cannot point HEAD at the first branch", "error", err)
	}
}

func (x *exchange) beforePush(ctx context.Context, session *receive.Session) {
	if x.BeforePush == nil || !session.Pending() {
		return
	}
	push := x.incoming(session, session.Quarantined())
	commands := slices.Clone(push.Commands) // The hook may reorder its own list.
	err := x.BeforePush(ctx, push)
	for i, c := range commands {
		session.Refuse(i, c.Err)
		session.Refuse(i, err)
	}
}

func (x *exchange) incoming(session *receive.Session, repo *storage.Repository) *IncomingPush {
	push := &IncomingPush{Request: x.req, Repo: repo, Options: session.Options,
		Atomic: session.Capabilities.Has("atomic"), Messages: messageWriter{x.out}}
	for i, u := range session.Updates {
		push.Commands = append(push.Commands, &RefCommand{Name: u.Ref, Old: u.Old, New: u.New, Err: session.Refusal(i)})
	}
	return push
}

type messageWriter struct{ out *protocol.Mux }

func (w messageWriter) Write(p []byte) (int, error) {
	if err := w.out.Message(string(p)); err != nil {
		return 0, err
	}
	return len(p), nil
}
