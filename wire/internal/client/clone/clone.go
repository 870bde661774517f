// Package clone copies a remote into a new bare repository.
//
// A clone first claims its directory, which also tells it whether an earlier
// attempt was killed there (see package download). It lists the remote's refs,
// because they decide HEAD, and the remote decides the object format. It then
// makes the repository, and writes the remote into its config (setup.go). From
// there on it is a fetch from that remote, over the same connection.
//
// A clone that fails removes what it made, except for downloads that another
// attempt can resume.
package clone

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/download"
	"github.com/gitkeel/gitkeel/wire/internal/client/fetch"
	"github.com/gitkeel/gitkeel/wire/internal/protocol"
	"github.com/gitkeel/gitkeel/wire/internal/refspec"
)

// Options say what to clone. wire.CloneOptions documents the fields.
type Options struct {
	Storage         storage.Options
	RefFormat       string
	Config          []string
	Mirror          bool
	Branch          string
	SingleBranch    bool
	NoTags          bool
	Shallow         fetch.Shallow
	Filter          string
	InitialRefspecs []string
}

// Run clones the remote at url into dir, and returns the open repository.
func Run(ctx context.Context, url, dir string, connect client.Options, opts Options) (*storage.Repository, error) {
	c := &cloner{dir: dir, connect: connect, opts: opts}

	// A mistake in the options must cost no directory and no connection.
	err := c.parseOptions()
	if err != nil {
		return nil, err
	}
	c.conn, err = client.NewConn(url, connect)
	if err != nil {
		return nil, err
	}

	c.folder, err = download.Claim(vfs.In(&c.opts.Storage), dir, c.fingerprint())
	if err != nil {
		return nil, err
	}
	err = c.conn.Converse(ctx, protocol.UploadPack, "clone", func() error { return c.copyRemote(ctx) })
	if err != nil {
		return nil, errors.Join(err, c.undo(ctx))
	}
	if err := c.folder.Finish(); err != nil {
		return nil, errors.Join(err, c.closeRepo())
	}
	return c.repo, nil
}

// cloner is the state of one clone.
type cloner struct {
	dir     string
	connect client.Options
	opts    Options

	// Parsed from opts.
	settings config.Config // From Config.
	prefixes []string      // Of the remote's refs to list. Nil lists all.
	filter   string        // In its normal spelling.

	conn     *client.Conn
	folder   *download.Folder
	repo     *storage.Repository
	madeRepo bool // This attempt made repo, and did not find it left by an earlier one.
}

// parseOptions checks the options, and fills in the fields that come from them.
func (c *cloner) parseOptions() error {
	o := &c.opts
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
	extraSpecs, err := refspec.ParseFetch(slices.Concat(o.InitialRefspecs, c.settings.All(originSection+"fetch"))...)
	if err != nil {
		return err
	}
	if !o.Mirror {
		c.prefixes = append(extraSpecs.Prefixes(), "HEAD", "refs/heads/", "refs/tags/")
	}
	if o.Filter != "" {
		filter, err := storage.ParseFilter(o.Filter)
		if err != nil {
			return err
		}
		c.filter = filter.String()
	}
	return o.Shallow.Check()
}

// fingerprint returns text that differs between clones that would give different
// repositories. An unfinished clone stores its digest, and is resumed only if that
// matches, so the text must not change between releases.
func (c *cloner) fingerprint() string {
	o := &c.opts
	texts := [][]string{{c.conn.Dialer.String(), o.RefFormat, o.Branch, c.filter}, o.Config, o.Shallow.Exclude, o.InitialRefspecs}
	return fmt.Sprintf("%q [%t %t %t %d %d]", texts, o.Mirror, o.SingleBranch, o.NoTags, o.Shallow.Depth, o.Shallow.Since.Unix())
}

// copyRemote is the part of a clone that needs the connection.
func (c *cloner) copyRemote(ctx context.Context) error {
	remoteRefs, err := c.conn.Refs(ctx, c.prefixes)
	if err != nil {
		return err
	}
	head, err := chooseHead(remoteRefs, c.opts.Branch)
	if err != nil {
		return err
	}
	if err := c.setUpRepo(ctx, head); err != nil {
		return err
	}
	if len(c.opts.InitialRefspecs) > 0 {
		if err := c.fetchInitial(ctx, remoteRefs); err != nil {
			return err
		}
	}

	// Starting an ODB's helper may bring most of the objects, and can take hours.
	odbs, err := c.repo.ODBNames(ctx)
	if err != nil {
		return err
	}
	if len(odbs) > 0 {
		c.conn.Pause()
	}
	if err := c.repo.InitODBs(ctx); err != nil {
		return err
	}

	f, err := fetch.ForClone(ctx, c.conn, c.repo, c.folder, fetch.Options{Shallow: c.opts.Shallow})
	if err != nil {
		return err
	}
	if len(odbs) == 0 && !c.folder.Resumed {
		f.AssumeEmpty()
	}
	return c.fetchAll(ctx, f, head, remoteRefs)
}

// fetchInitial fetches the InitialRefspecs, whole, into a repository that was
// opened without the ODBs of its config. It then opens it again, with them.
func (c *cloner) fetchInitial(ctx context.Context, remoteRefs []refs.Ref) error {
	opts := fetch.Options{Refspecs: c.opts.InitialRefspecs, NoTags: true, Force: true}
	f, err := fetch.ForClone(ctx, c.conn, c.repo, c.folder, opts)
	if err != nil {
		return err
	}
	f.IgnoreFilter()
	if _, err := f.FetchListed(ctx, remoteRefs); err != nil {
		return err
	}
	if err := c.closeRepo(); err != nil {
		return err
	}
	c.repo, err = storage.Open(ctx, c.dir, c.storageOptions())
	return err
}

// fetchAll fetches what the recorded refspecs select, and sets a detached HEAD.
func (c *cloner) fetchAll(ctx context.Context, f *fetch.Fetcher, head plannedHead, remoteRefs []refs.Ref) error {
	if c.opts.SingleBranch && head.unborn() {
		return nil
	}
	// Someone may have worked in what a killed clone left, so a resumed one forces no ref.
	f.SetForce(!c.folder.Resumed)
	if head.detached() {
		f.AddSource(head.source())
	}

	// Bundles hold whole histories, so they suit only a clone that wants everything.
	if !f.Deepens() && c.filter == "" && !c.opts.SingleBranch {
		if err := f.SeedFromBundles(ctx); err != nil {
			return err
		}
	}
	results, err := f.FetchListed(ctx, remoteRefs)
	if err != nil {
		return err
	}
	if head.detached() {
		return c.detachHead(ctx, head.source(), results)
	}
	return nil
}

// detachHead points HEAD at the commit that was fetched for a ref of the remote.
func (c *cloner) detachHead(ctx context.Context, source string, results []client.RefResult) error {
	i := slices.IndexFunc(results, func(r client.RefResult) bool { return r.Source == source })
	if i < 0 {
		return nil // A negative refspec excludes it.
	}
	commit, err := c.repo.Peel(ctx, results[i].New)
	if err != nil {
		return err
	}
	return c.repo.SetHead(ctx, "", commit.ID)
}
