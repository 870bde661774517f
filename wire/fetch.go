package wire

import (
	"cmp"
	"context"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/fetch"
)

// FetchOptions are the options of [Fetch].
type FetchOptions struct {
	ConnectOptions

	// Refspecs say what to fetch and where to store it, as in git. The default is
	// the remote's configured refspecs. Without any, HEAD is fetched, and stored in no ref.
	Refspecs []string

	Force  bool // As if every refspec started with "+".
	Prune  bool // Deletes refs that a pattern fetched and the remote no longer has.
	NoTags bool // Fetches no tag just because it points into the fetched history.

	// These move the edge of a shallow history. Set at most one of them, except
	// that ShallowSince and ShallowExclude can be combined.
	Depth          int       // Keeps this many commits from each tip.
	Deepen         int       // Adds this many commits below the present edge.
	Unshallow      bool      // Adds all that the remote has.
	ShallowSince   time.Time // Keeps the commits from this time on.
	ShallowExclude []string  // Keeps the commits that these refs of the remote do not reach.
}

// Fetch brings objects and refs from a remote into repo. The remote is a name
// from repo's config, an address, or "" for origin.
//
// No ref moves until everything that it reaches has arrived. If some refs are
// refused, the others still move. Fetch then returns both the results and an
// error that matches each [RefResult.Err].
func Fetch(ctx context.Context, repo *storage.Repository, remote string, opts *FetchOptions) (results []RefResult, err error) {
	opts = cmp.Or(opts, &FetchOptions{})
	fetched, err := fetch.Run(ctx, repo, remote, opts.clientOptions(), fetch.Options{
		Refspecs: opts.Refspecs,
		Force:    opts.Force,
		Prune:    opts.Prune,
		NoTags:   opts.NoTags,
		Shallow: fetch.Shallow{
			Depth:     opts.Depth,
			Deepen:    opts.Deepen,
			Unshallow: opts.Unshallow,
			Since:     opts.ShallowSince,
			Exclude:   opts.ShallowExclude,
		},
	})
	return exportResults(fetched), err
}

// Promisor returns a function for [storage.Options.Promisor] that fetches what
// a partial clone lacks from its promisor remotes, in the order of its config.
// The Credentials and HTTPHeader of opts go to the first of them only.
func Promisor(opts *ConnectOptions) func(ctx context.Context, repo *storage.Repository, ids []object.ID) error {
	return fetch.Promisor{Connect: opts.clientOptions()}.Fetch
}
