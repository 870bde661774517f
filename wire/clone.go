package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// CloneOptions are the options of [Clone].
type CloneOptions struct {
	ConnectOptions

	// Storage opens the new repository. Its Promisor defaults to [Promisor] with
	// the ConnectOptions above, whose credentials then go to this address only.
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
	c := &cloner{opts: cmp.Or(opts, &CloneOptions{}), dir: dir}
	if err := c.prepare(url); err != nil {
		return nil, err
	}
	var err error
	if c.folder, err = download.Claim(ctx, dir, c.command()); err != nil {
		return nil, err
	}
	err = c.converse(ctx, protocol.UploadPack, "clone", func() error { return c.run(ctx) })
	if err != nil {
		return nil, errors.Join(err, c.emptyStores(context.WithoutCancel(ctx)), c.closeRepo(), c.folder.Abandon())
	}
	if err := c.folder.Finish(); err != nil {
		return nil, errors.Join(err, c.closeRepo())
	}
	return c.repo, nil
}

// cloner is one clone.
type cloner struct {
	*client
	opts     *CloneOptions
	dir      string
	folder   *download.Folder
	settings config.Config
	prefixes []string
	filter   string
	repo     *storage.Repository
	made     bool // Not an earlier attempt, but this one, made repo.
}

// prepare checks the options, so that a mistake in them costs no connection.
func (c *cloner) prepare(url string) (err error) {
	o := c.opts
	if c.dir == "" {
		return errors.New("a clone needs a directory")
	}
	if o.Mirror && (o.SingleBranch || o.NoTags) {
		return errors.New("a mirror has every branch and every tag")
	}
	for _, setting := range o.Config {
		entry, err := config.ParseOverride(setting)
		if err != nil {
			return err
		}
		c.settings.Entries = append(c.settings.Entries, entry)
	}
	extra, err := refspec.ParseFetch(slices.Concat(o.InitialRefspecs, c.settings.All(originSection+"fetch"))...)
	if err != nil {
		return err
	}
	if !o.Mirror {
		c.prefixes = append(extra.Prefixes(), "HEAD", "refs/heads/", "refs/tags/")
	}
	if o.Filter != "" {
		filter, err := storage.ParseFilter(o.Filter)
		if err != nil {
			return err
		}
		c.filter = filter.String()
	}
	if _, err := o.fetchOptions().depth(); err != nil {
		return err
	}
	c.client, err = newClient(url, &o.ConnectOptions)
	return err
}

func (o *CloneOptions) fetchOptions() *FetchOptions {
	return &FetchOptions{Depth: o.Depth, ShallowSince: o.ShallowSince, ShallowExclude: o.ShallowExclude}
}

// command differs between clones that would give different repositories.
func (c *cloner) command() string {
	o := c.opts
	return fmt.Sprintf("%q %v", [][]string{{c.dialer.String(), o.RefFormat, o.Branch, c.filter}, o.Config, o.ShallowExclude, o.InitialRefspecs},
		[]any{o.Mirror, o.SingleBranch, o.NoTags, o.Depth, o.ShallowSince.Unix()})
}

func (c *cloner) run(ctx context.Context) error {
	listed, err := c.Refs(ctx, c.prefixes)
	if err != nil {
		return err
	}
	head, err := chooseHead(listed, c.opts.Branch)
	if err != nil {
		return err
	}
	if err := c.create(ctx, head); err != nil {
		return err
	}
	if len(c.opts.InitialRefspecs) > 0 {
		if err := c.fetchInitial(ctx, listed); err != nil {
			return err
		}
	}
	odbs, err := c.repo.ODBNames(ctx)
	if err != nil {
		return err
	}
	if len(odbs) > 0 {
		c.Pause() // A helper may download for hours.
	}
	if err := c.repo.InitODBs(ctx); err != nil {
		return err
	}
	f, err := c.fetcher(ctx, c.opts.fetchOptions())
	if err != nil {
		return err
	}
	f.fresh = len(odbs) == 0 && !c.folder.Resumed
	return c.fetchAll(ctx, f, head, listed)
}

// fetchInitial ends by opening the repository again, this time with its ODBs.
func (c *cloner) fetchInitial(ctx context.Context, listed []refs.Ref) error {
	f, err := c.fetcher(ctx, &FetchOptions{Refspecs: c.opts.InitialRefspecs, NoTags: true, Force: true})
	if err != nil {
		return err
	}
	f.from.filter = ""
	if _, err := f.run(ctx, listed); err != nil {
		return err
	}
	if err := c.closeRepo(); err != nil {
		return err
	}
	c.repo, err = storage.Open(ctx, c.dir, c.storageOptions())
	return err
}

func (c *cloner) fetchAll(ctx context.Context, f *fetcher, head cloneHead, listed []refs.Ref) error {
	if c.opts.SingleBranch && head.id.IsZero() {
		return nil
	}
	for i := range f.specs {
		// Someone may have worked in what a killed clone left.
		f.specs[i].Force = !c.folder.Resumed
	}
	if head.detached() {
		f.specs = append(f.specs, refspec.Spec{Src: cmp.Or(head.ref, "HEAD")})
	}
	if !f.depth.Deepens() && c.filter == "" && !c.opts.SingleBranch {
		if err := f.seed(ctx); err != nil {
			return err
		}
	}
	results, err := f.run(ctx, listed)
	if err != nil || !head.detached() {
		return err
	}
	i := slices.IndexFunc(results, func(r RefResult) bool { return r.Source == cmp.Or(head.ref, "HEAD") })
	if i < 0 {
		return nil // A negative refspec excludes it.
	}
	commit, err := c.repo.Peel(ctx, results[i].New)
	if err != nil {
		return err
	}
	return c.repo.SetHead(ctx, "", commit.ID)
}

func (c *cloner) fetcher(ctx context.Context, opts *FetchOptions) (f *fetcher, err error) {
	f = &fetcher{client: c.client, repo: c.repo, folder: c.folder}
	if f.from, err = loadRemote(ctx, c.repo, defaultRemote); err != nil {
		return nil, err
	}
	err = f.configure(opts)
	f.pruned = nil
	return f, err
}

func (c *cloner) closeRepo() error {
	repo := c.repo
	if c.repo = nil; repo == nil {
		return nil
	}
	return repo.Close()
}
