// Package fetch brings objects and refs from a remote into a repository.
//
// Everything that arrives goes into a quarantine, which other users of the
// repository cannot see. A fetch has these steps, in [Fetcher.FetchListed]:
//
//  1. Match the refspecs against the remote's refs (refs.go).
//  2. Ask for the tips that are not complete here yet (objects.go), and put the
//     packs of the reply into the quarantine (transfer.go).
//  3. Check that the tips are complete now (complete.go).
//  4. Add the remote's tags that point into the history that is here (tags.go).
//  5. Publish the quarantine, and move the refs (refs.go).
//
// A tip is complete if the repository, with its quarantine, has everything that
// the tip reaches. No ref is moved to a tip that is not.
//
// A shallow repository has an edge: the commits whose parents it lacks. A fetch
// can move that edge (shallow.go). A clone can start from bundles (bundles.go),
// and a partial clone fetches single objects when they are read (promisor.go).
package fetch

import (
	"context"
	"slices"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// Options say what to fetch. wire.FetchOptions documents the fields.
type Options struct {
	Refspecs []string
	Force    bool
	Prune    bool
	NoTags   bool
	Shallow  Shallow
}

// Run fetches from a remote, which is a name from repo's config, an address, or
// "" for origin. If only some refs are refused, it returns the results as well
// as an error.
func Run(ctx context.Context, repo *storage.Repository, nameOrURL string, connect client.Options, opts Options) ([]client.RefResult, error) {
	f, err := newFetcher(ctx, repo, nameOrURL, opts)
	if err != nil {
		return nil, err
	}
	f.conn, err = client.NewConn(f.config.URL, connect)
	if err != nil {
		return nil, err
	}
	if err := repo.InitODBs(ctx); err != nil {
		return nil, err
	}
	var results []client.RefResult
	err = f.conn.Converse(ctx, protocol.UploadPack, "fetch from", func() error {
		prefixes := f.specs.Prefixes()
		if f.followTags {
			prefixes = append(prefixes, "refs/tags/")
		}
		remoteRefs, err := f.conn.Refs(ctx, prefixes)
		if err != nil {
			return err
		}
		results, err = f.FetchListed(ctx, remoteRefs)
		return err
	})
	return results, err
}

// Fetcher is the state of one fetch.
type Fetcher struct {
	conn   *client.Conn
	repo   *storage.Repository
	config *client.RemoteConfig

	// What to fetch.
	specs      refspec.List
	pruneSpecs refspec.List        // The refspecs whose stale refs are deleted.
	followTags bool                // Tags that point into the history come too.
	deepening  remote.FetchRequest // Has only the fields that move the shallow edge.

	// Only a clone sets these.
	folder      *download.Folder // Keeps downloads, so that another attempt can resume them.
	startsEmpty bool             // No helper or earlier attempt can have left objects.

	// What the fetch has found so far.
	quarantine *storage.Quarantine
	localRefs  map[string]refs.Ref
	complete   []object.ID // Tips that are complete, although no ref names them yet.
	repairing  bool        // A local ref has the right value already, but its object is lost.
	sharedODBs []string    // The ODBs that we told the remote we have.

	// The shallow edge before the fetch, and the changes that the fetch makes to it.
	oldEdge     []object.ID
	edgeAdded   []object.ID
	edgeRemoved []object.ID
}

// newFetcher combines the options with the remote's config. The caller sets conn.
func newFetcher(ctx context.Context, repo *storage.Repository, nameOrURL string, opts Options) (*Fetcher, error) {
	config, err := client.LoadRemote(ctx, repo, nameOrURL)
	if err != nil {
		return nil, err
	}
	f := &Fetcher{repo: repo, config: config}

	f.specs, err = refspec.ParseFetch(opts.Refspecs...)
	if err != nil {
		return nil, err
	}
	if len(f.specs) == 0 {
		f.specs = slices.Clone(config.Fetch)
	}
	if len(f.specs) == 0 {
		f.specs = refspec.List{{Src: "HEAD"}}
	}
	// This comes before tagOpt adds its refspec. As in git, tagOpt deletes no tag.
	if opts.Prune || config.Prune {
		f.pruneSpecs = slices.Clone(f.specs)
	}
	if config.TagOpt == "--tags" && !opts.NoTags {
		f.specs = append(f.specs, refspec.Spec{Src: "refs/tags/*", Dst: "refs/tags/*"})
	}
	if opts.Force {
		f.SetForce(true)
	}
	storesRefs := slices.ContainsFunc(f.specs, func(s refspec.Spec) bool { return s.Dst != "" })
	f.followTags = storesRefs && !opts.NoTags && config.TagOpt != "--no-tags"

	if err := opts.Shallow.Check(); err != nil {
		return nil, err
	}
	f.deepening = opts.Shallow.request()
	return f, nil
}

// FetchListed fetches what the refspecs select from the refs that the remote has listed.
func (f *Fetcher) FetchListed(ctx context.Context, remoteRefs []refs.Ref) ([]client.RefResult, error) {
	if err := f.openQuarantine(ctx); err != nil {
		return nil, err
	}
	defer f.quarantine.Close()

	if err := f.readLocalRefs(ctx); err != nil {
		return nil, err
	}
	matches, err := f.matchRefs(remoteRefs)
	if err != nil {
		return nil, err
	}
	if err := f.fetchMatches(ctx, matches, remoteRefs); err != nil {
		return nil, err
	}
	if f.followTags {
		tags, err := f.fetchFollowedTags(ctx, matches, remoteRefs)
		if err != nil {
			return nil, err
		}
		matches = append(matches, tags...)
	}

	f.conn.Pause() // The rest is local work, which the remote need not wait for.
	return f.updateRefs(ctx, matches, remoteRefs)
}

// openQuarantine prepares to receive packs. The caller closes f.quarantine.
func (f *Fetcher) openQuarantine(ctx context.Context) (err error) {
	if err := f.conn.CheckFormat(f.repo); err != nil {
		return err
	}
	if err := f.readEdge(ctx); err != nil {
		return err
	}
	f.quarantine, err = f.repo.Quarantine(ctx)
	return err
}
