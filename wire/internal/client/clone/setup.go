package clone

import (
	"context"
	"errors"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/client"
	"github.com/gitkeel/gitkeel/wire/internal/client/fetch"
)

const originSection = "remote." + client.DefaultRemote + "."

// storageOptions returns the options to open the repository with. Unless the
// caller gave a promisor, they have one that reaches the remote as this clone
// does, but silently, because it outlives the clone.
func (c *cloner) storageOptions() *storage.Options {
	opts := c.opts.Storage
	if opts.Promisor == nil {
		connect := c.connect
		connect.Transport.Credentials = c.conn.Dialer.Credentials()
		connect.Progress = nil
		connect.Messages = nil
		opts.Promisor = fetch.Promisor{Connect: connect, TrustedURL: c.conn.Dialer.String()}.Fetch
	}
	return &opts
}

// setUpRepo leaves c.repo open, with the remote in its config.
func (c *cloner) setUpRepo(ctx context.Context, head plannedHead) error {
	if err := c.reopenOrInit(ctx, head); err != nil {
		return err
	}
	return c.repo.EditConfig(ctx, func(e *storage.ConfigEdit) error {
		if _, recorded := e.Get(originSection + "url"); !recorded {
			c.recordRemote(e, head)
		}
		return nil
	})
}

// reopenOrInit opens the repository that a killed clone made, or else makes one.
func (c *cloner) reopenOrInit(ctx context.Context, head plannedHead) (err error) {
	opts := c.storageOptions()
	if len(c.opts.InitialRefspecs) > 0 {
		opts.NoConfigODBs = true // Until fetchInitial is done.
	}
	if c.folder.Resumed {
		// The clone may have been killed before its directory became a repository.
		if err := c.reopen(ctx, opts, head); !errors.Is(err, storage.ErrNotRepository) {
			return err
		}
	}
	c.repo, err = storage.Init(ctx, c.dir, &storage.InitOptions{
		Options:   *opts,
		Bare:      true,
		Branch:    head.branch(),
		Format:    c.conn.Format,
		RefFormat: c.opts.RefFormat,
	})
	c.madeRepo = err == nil
	return err
}

// reopen opens what a killed clone made. The remote's HEAD may have moved to
// another branch since then, so ours follows it if it is still unborn.
func (c *cloner) reopen(ctx context.Context, opts *storage.Options, head plannedHead) (err error) {
	c.repo, err = storage.Open(ctx, c.dir, opts)
	if err != nil {
		return err
	}
	if head.branch() == "" {
		return nil
	}
	ours, err := c.repo.Ref(ctx, "HEAD")
	if err != nil {
		return err
	}
	if !ours.ID.IsZero() {
		return nil
	}
	return c.repo.SetHead(ctx, head.ref, object.ID{})
}

// recordRemote writes the remote into the config, with the keys that git uses,
// and then the caller's settings.
func (c *cloner) recordRemote(e *storage.ConfigEdit, head plannedHead) {
	fetchToSameName := func(name string) { e.Add(originSection+"fetch", "+"+name+":"+name) }

	e.Add(originSection+"url", c.conn.Dialer.String())
	switch {
	case c.opts.Mirror:
		fetchToSameName("refs/*")
		e.Add(originSection+"mirror", "true")
	case c.opts.SingleBranch && head.ref != "" && !head.unborn():
		fetchToSameName(head.ref)
	case c.opts.SingleBranch && head.detached():
		// There is no ref to follow.
	case c.opts.NoTags:
		fetchToSameName("refs/heads/*")
	default:
		fetchToSameName("refs/heads/*")
		fetchToSameName("refs/tags/*")
	}
	if c.opts.NoTags {
		e.Add(originSection+"tagOpt", "--no-tags")
	}
	if c.filter != "" {
		e.Set("core.repositoryformatversion", "1")
		e.Add(originSection+"promisor", "true")
		e.Add(originSection+"partialclonefilter", c.filter)
	}
	for _, entry := range c.settings.Entries {
		if entry.NoValue {
			entry.Value = "true"
		}
		e.Add(entry.Key, entry.Value)
	}
}
