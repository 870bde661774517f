package wire

import (
	"io"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server"
)

// IncomingPush is what the hooks of a [Server] see. It is valid only while they run.
type IncomingPush struct {
	Request *Request

	// Repo is the repository. For BeforePush it is a read-only view that
	// includes the pushed objects.
	Repo *storage.Repository

	// Commands lists every ref of the push, including those that were refused.
	// A hook may change only their Err.
	Commands []*RefCommand

	Options []string // From "git push -o".
	Atomic  bool     // If one ref is refused, all are.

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

// exportPush converts the server's push to the public type. The commands are
// converted as pointers, so the server sees an Err that a hook sets. The list of
// them is new, so a hook that reorders it does not confuse the server.
func exportPush(push *server.IncomingPush) *IncomingPush {
	commands := make([]*RefCommand, len(push.Commands))
	for i := range push.Commands {
		commands[i] = (*RefCommand)(&push.Commands[i])
	}
	return &IncomingPush{
		Request:  (*Request)(push.Request),
		Repo:     push.Repo,
		Commands: commands,
		Options:  push.Options,
		Atomic:   push.Atomic,
		Messages: push.Messages,
	}
}
