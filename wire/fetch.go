package wire

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
	"github.com/gitkeel/gitkeel/wire/internal/client/remote"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// FetchOptions are the options of [Fetch].
type FetchOptions struct {
	ConnectOptions

	// Refspecs say what to fetch and where to store it, as in git. The default is
	// the remote's configured ones, or else HEAD, which is stored in no ref.
	Refspecs []string

	Force  bool // As if every refspec started with "+".
	Prune  bool // Deletes refs that a pattern fetched and the remote no longer has.
	NoTags bool // Fetches no tag just because it points into the fetched history.

	// These move the edge of a shallow history. Only ShallowSince and
	// ShallowExclude go together.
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
// refused the others still move, and the error, which matches each
// [RefResult.Err], comes with the results.
func Fetch(ctx context.Context, repo *storage.Repository, remote string, opts *FetchOptions) (results []RefResult, err error) {
	opts = cmp.Or(opts, &FetchOptions{})
	f := &fetcher{repo: repo}
	if f.from, err = loadRemote(ctx, repo, remote); err != nil {
		return nil, err
	}
	if err := f.configure(opts); err != nil {
		return nil, err
	}
	if f.client, err = newClient(f.from.url, &opts.ConnectOptions); err != nil {
		return nil, err
	}
	if err := repo.InitODBs(ctx); err != nil {
		return nil, err
	}
	err = f.converse(ctx, protocol.UploadPack, "fetch from", func() error {
		prefixes := f.specs.Prefixes()
		if f.followTags {
			prefixes = append(prefixes, "refs/tags/")
		}
		listed, err := f.Refs(ctx, prefixes)
		if err == nil {
			results, err = f.run(ctx, listed)
		}
		return err
	})
	return results, err
}

// fetcher is one fetch.
type fetcher struct {
	*client
	repo *storage.Repository
	from *remoteConfig

	specs      refspec.List
	pruned     refspec.List // Those of specs whose stale refs go.
	followTags bool
	depth      remote.FetchRequest // Has only the fields that move the shallow edge.
	folder     *download.Folder    // Set in a clone.
	fresh      bool                // No helper or earlier attempt can have left objects.

	quarantine *storage.Quarantine
	ours       map[string]refs.Ref
	complete   []object.ID // Tips that no ref names, with all that they reach.
	mending    bool        // A ref has the right value already, but not its object.
	sharedODBs []string    // Those that we told the remote we have.

	shallow        []object.ID // The edge before the fetch,
	cut, unshallow []object.ID // and what the fetch adds to it and takes away.
}

func (f *fetcher) configure(opts *FetchOptions) (err error) {
	if f.specs, err = refspec.ParseFetch(opts.Refspecs...); err != nil {
		return err
	}
	if len(f.specs) == 0 {
		f.specs = slices.Clone(f.from.fetch)
	}
	if len(f.specs) == 0 {
		f.specs = refspec.List{{Src: "HEAD"}}
	}
	if opts.Prune || f.from.prune {
		f.pruned = slices.Clone(f.specs) // As in git, tagOpt deletes no tag.
	}
	if f.from.tags == "--tags" && !opts.NoTags {
		f.specs = append(f.specs, refspec.Spec{Src: "refs/tags/*", Dst: "refs/tags/*"})
	}
	for i, s := range f.specs {
		f.specs[i].Force = s.Force || opts.Force
	}
	f.followTags = !opts.NoTags && f.from.tags != "--no-tags" &&
		slices.ContainsFunc(f.specs, func(s refspec.Spec) bool { return s.Dst != "" })
	f.depth, err = opts.depth()
	return err
}

func (o *FetchOptions) depth() (remote.FetchRequest, error) {
	ways := []bool{o.Depth > 0, o.Deepen > 0, o.Unshallow, !o.ShallowSince.IsZero() || len(o.ShallowExclude) > 0}
	if len(slices.DeleteFunc(ways, func(used bool) bool { return !used })) > 1 {
		return remote.FetchRequest{}, errors.New("give only one of a depth, deepening, unshallowing, or a date and excluded refs")
	}
	if o.Depth < 0 || o.Deepen < 0 {
		return remote.FetchRequest{}, errors.New("a depth cannot be negative")
	}
	req := remote.FetchRequest{Depth: min(o.Depth+o.Deepen, math.MaxInt32), Relative: o.Deepen > 0, Since: o.ShallowSince, Not: o.ShallowExclude}
	if o.Unshallow {
		req.Depth = math.MaxInt32 // The protocol's word for all.
	}
	return req, nil
}

// begin opens the quarantine, which the caller closes.
func (f *fetcher) begin(ctx context.Context) (err error) {
	if err := f.checkFormat(f.repo); err != nil {
		return err
	}
	if f.shallow, err = f.repo.Shallow(ctx); err != nil {
		return err
	}
	if len(f.shallow) == 0 && (f.depth.Relative || f.depth.Depth == math.MaxInt32) {
		f.depth = remote.FetchRequest{} // There is no edge to move.
	}
	f.quarantine, err = f.repo.Quarantine(ctx)
	return err
}

// run fetches what the refspecs select from the listed refs of the remote.
func (f *fetcher) run(ctx context.Context, listed []refs.Ref) ([]RefResult, error) {
	if err := f.begin(ctx); err != nil {
		return nil, err
	}
	defer f.quarantine.Close()
	f.ours = make(map[string]refs.Ref)
	for ref, err := range f.repo.Refs(ctx, "refs/") {
		if err != nil {
			return nil, err
		}
		f.ours[ref.Name] = ref
	}
	matches, err := f.match(listed)
	if err != nil {
		return nil, err
	}
	if err := f.fetchMatches(ctx, matches, listed); err != nil {
		return nil, err
	}
	if f.followTags {
		tags, err := f.fetchTags(ctx, matches, listed)
		if err != nil {
			return nil, err
		}
		matches = append(matches, tags...)
	}
	f.Pause()
	return f.store(ctx, matches, listed)
}
