package wire

import (
	"cmp"
	"context"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/push"
)

// PushOptions are the options of [Push].
type PushOptions struct {
	ConnectOptions

	// Refspecs say what to push and where, as in git; ":NAME" deletes. The default
	// is remote.NAME.push. That setting also supplies the destination for a refspec
	// here that has none.
	Refspecs []string

	Atomic bool // Moves all of the refs or none.
	Force  bool // As if every refspec started with "+".

	// Leases maps refs of the remote to the values that they are expected to have,
	// where zero means absent. A ref that has its expected value is forced. A ref
	// with another value gets [refs.ErrConflict].
	Leases map[string]object.ID

	// Options are passed to the remote's hooks.
	Options []string
}

// Push sends objects and refs from repo to a remote, which is a name from
// repo's config, an address, or "" for origin. It updates the refs below
// refs/remotes/ that track what it pushed.
//
// If the client or the remote refuses some refs, Push returns both the results
// and an error that matches each [RefResult.Err].
func Push(ctx context.Context, repo *storage.Repository, remote string, opts *PushOptions) ([]RefResult, error) {
	opts = cmp.Or(opts, &PushOptions{})
	pushed, err := push.Run(ctx, repo, remote, opts.clientOptions(), push.Options{
		Refspecs:    opts.Refspecs,
		Atomic:      opts.Atomic,
		Force:       opts.Force,
		Leases:      opts.Leases,
		HookOptions: opts.Options,
		Rejected:    func(reason string) error { return &RejectedError{Reason: reason} },
	})
	return exportResults(pushed), err
}
