package server

import (
	"context"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/server/receive"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// IncomingPush is what the push hooks see. wire.IncomingPush documents the fields.
type IncomingPush struct {
	Request  *Request
	Repo     *storage.Repository
	Commands []RefCommand // In the order of the push's updates.
	Options  []string
	Atomic   bool
	Messages io.Writer
}

// RefCommand is the request to move one ref. It converts to wire.RefCommand.
type RefCommand struct {
	Name string
	Old  object.ID
	New  object.ID
	Err  error
}

func (x *exchange) advertisePush(ctx context.Context) error {
	if x.repo == nil {
		return receive.AdvertiseUnborn(x.out)
	}
	repo, err := x.view(ctx)
	if err != nil {
		return err
	}
	return receive.Advertise(ctx, repo, x.out)
}

// answerPush takes a push from its first line to the report. Refusing a ref is not
// an error: the session remembers the reason, and the report tells the client.
func (x *exchange) answerPush(ctx context.Context) error {
	// Read which refs the client wants to move. The pack comes after that.
	push, err := x.in.Push()
	if err != nil {
		return err
	}
	x.beginCommand("push", push.Capabilities)
	if push.Capabilities.Has("side-band-64k") {
		x.out.SetMode(protocol.Band)
	}

	// Make the repository, if this is its first push.
	if x.repo == nil {
		if err := x.createRepo(ctx, push); err != nil {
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

	// Read the pack into a quarantine, where no other request sees its objects.
	if err := x.unpack(ctx, session); err != nil {
		return err
	}

	// Refuse the refs that break git's rules, and then those that break the application's.
	if err := session.Check(ctx); err != nil {
		return err
	}
	x.runBeforePush(ctx, session)

	// Publish the objects, and move the refs that are left.
	if err := session.Commit(ctx); err != nil {
		return err
	}
	if err := session.ChooseHead(ctx); err != nil {
		// The push itself has succeeded, so this is only a warning.
		x.repo.Logger().WarnContext(ctx, "cannot point HEAD at the first branch", "error", err)
	}

	// The client learns the result before AfterPush runs. It still prints the hook's
	// messages, because it reads until End closes the sideband.
	session.Report("ok", x.explain)
	if x.Hooks.AfterPush != nil && session.AnyAccepted() {
		x.Hooks.AfterPush(context.WithoutCancel(ctx), x.describePush(session, x.repo))
	}
	return session.End()
}

// createRepo makes and opens the repository that a push names. The repository gets
// the push's object format, and its HEAD names a branch that the push brings. If
// the push brings no branch, HEAD is left for the first push that does.
func (x *exchange) createRepo(ctx context.Context, push *request.Push) error {
	if !push.HasPack() {
		return refusalFor(storage.ErrNotRepository)
	}
	branch := receive.BranchForHead(push.Updates)
	opts := &storage.InitOptions{Bare: true, Format: push.Format, Branch: branch}
	createErr := x.Hooks.Create(ctx, x.req, opts)
	openErr := x.openRepo(ctx)
	if createErr != nil && openErr != nil {
		return refusalFor(fmt.Errorf("cannot create the repository: %w", createErr))
	}
	if openErr != nil {
		return openErr
	}
	// If only Create has failed, another push has won the race to make the repository.
	createdHere := createErr == nil
	if createdHere && branch == "" {
		return receive.MarkHeadProvisional(ctx, x.repo)
	}
	return nil
}

// unpack reads the pack. If it is bad, the client is told so in the push's report.
func (x *exchange) unpack(ctx context.Context, session *receive.Session) error {
	maxBytes, err := x.maxPackBytes(ctx)
	if err != nil {
		return err
	}
	x.record.Objects, err = session.Unpack(ctx, x.in.Rest(), maxBytes)
	if err != nil {
		session.Report(x.explain(err), x.explain)
		_ = session.End()
		return &reportedError{err}
	}
	return nil
}

// runBeforePush lets the application refuse refs, unless all are refused already.
func (x *exchange) runBeforePush(ctx context.Context, session *receive.Session) {
	if x.Hooks.BeforePush == nil || !session.AnyAccepted() {
		return
	}
	push := x.describePush(session, session.Quarantined())
	errForAll := x.Hooks.BeforePush(ctx, push)
	for i, command := range push.Commands {
		// A ref keeps the first reason that it is given, and nil is no reason.
		session.Refuse(i, command.Err)
		session.Refuse(i, errForAll)
	}
}

// describePush returns the state of a push for a hook, which will read from repo.
func (x *exchange) describePush(session *receive.Session, repo *storage.Repository) *IncomingPush {
	commands := make([]RefCommand, len(session.Updates))
	for i, u := range session.Updates {
		commands[i] = RefCommand{Name: u.Ref, Old: u.Old, New: u.New, Err: session.Refusal(i)}
	}
	return &IncomingPush{
		Request:  x.req,
		Repo:     repo,
		Commands: commands,
		Options:  session.Options,
		Atomic:   session.Capabilities.Has("atomic"),
		Messages: messageWriter{x.out},
	}
}

// messageWriter sends what a hook writes to the pusher's terminal.
type messageWriter struct{ out *protocol.Mux }

func (w messageWriter) Write(p []byte) (int, error) {
	if err := w.out.Message(string(p)); err != nil {
		return 0, err
	}
	return len(p), nil
}
