package wire

import (
	"cmp"
	"context"
	"time"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/clone"
	"github.com/gitkeel/gitkeel/wire/internal/client/fetch"
)

// CloneOptions are the options of [Clone].
type CloneOptions struct {
	ConnectOptions

	// Storage holds the options that the new repository is opened with. Its Promisor
	// defaults to [Promisor] with the ConnectOptions above, whose credentials then go
	// only to the address that is cloned.
	Storage   storage.Options
	RefFormat string // As in [storage.InitOptions].

	// Config holds settings, each "key=value", that go into the new repository's
	// config before anything is fetched.
	Config []string

	Mirror       bool   // Copies all refs, not only branches and tags.
	Branch       string // The branch or tag for HEAD. The default is the remote's HEAD.
	SingleBranch bool   // Copies only that one, and the tags that point into it.
	NoTags       bool   // Copies no tags, now or in later fetches.

	// These make a shallow clone, as in [FetchOptions]. They do not imply SingleBranch.
	Depth          int
	ShallowSince   time.Time
	ShallowExclude []string

	// Filter, such as "blob:none", makes a partial clone, which fetches what it
	// left out when that is read.
	Filter string

	// InitialRefspecs are fetched first, before the ODBs of Config are started.
	// They can tell a helper where to get most of the repository.
	InitialRefspecs []string
}

// Clone copies a remote into a new bare repository at dir, which must be absent
// or empty, and records it as the remote "origin", without its credentials.
//
// If it fails it removes what it made, except for the downloaded part of a
// bundle or pack URI. Calling it again carries on from there, also after a crash.
func Clone(ctx context.Context, url, dir string, opts *CloneOptions) (*storage.Repository, error) {
	opts = cmp.Or(opts, &CloneOptions{})
	return clone.Run(ctx, url, dir, opts.clientOptions(), clone.Options{
		Storage:         opts.Storage,
		RefFormat:       opts.RefFormat,
		Config:          opts.Config,
		Mirror:          opts.Mirror,
		Branch:          opts.Branch,
		SingleBranch:    opts.SingleBranch,
		NoTags:          opts.NoTags,
		Shallow:         fetch.Shallow{Depth: opts.Depth, Since: opts.ShallowSince, Exclude: opts.ShallowExclude},
		Filter:          opts.Filter,
		InitialRefspecs: opts.InitialRefspecs,
	})
}
