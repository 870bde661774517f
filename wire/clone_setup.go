package wire

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

const originSection = "remote." + defaultRemote + "."

// cloneHead is what a clone's HEAD is to be.
type cloneHead struct {
	ref string    // A branch, a tag, or empty.
	id  object.ID // Zero if unborn.
}

func (h cloneHead) branch() string {
	if name, ok := strings.CutPrefix(h.ref, "refs/heads/"); ok {
		return name
	}
	return ""
}

func (h cloneHead) detached() bool { return h.branch() == "" && !h.id.IsZero() }

// chooseHead finds the branch or tag of that name, or without one follows the
// remote's HEAD. If the remote does not say where that points, its value tells.
func chooseHead(listed []refs.Ref, name string) (cloneHead, error) {
	find := func(name string) refs.Ref {
		if i := slices.IndexFunc(listed, func(r refs.Ref) bool { return r.Name == name }); i >= 0 {
			return listed[i]
		}
		return refs.Ref{}
	}
	if name != "" {
		for _, kind := range []string{"refs/heads/", "refs/tags/"} {
			if ref := find(kind + name); !ref.ID.IsZero() {
				return cloneHead{ref.Name, ref.ID}, nil
			}
		}
		return cloneHead{}, fmt.Errorf("the remote has no branch or tag %q: %w", name, refs.ErrNotFound)
	}
	head := find("HEAD")
	if strings.HasPrefix(head.Target, "refs/heads/") {
		return cloneHead{head.Target, head.ID}, nil
	}
	for _, ref := range slices.Concat([]refs.Ref{find("refs/heads/main"), find("refs/heads/master")}, listed) {
		if strings.HasPrefix(ref.Name, "refs/heads/") && ref.ID == head.ID {
			return cloneHead{ref.Name, ref.ID}, nil
		}
	}
	return cloneHead{id: head.ID}, nil
}

func (c *cloner) storageOptions() *storage.Options {
	opts := c.opts.Storage
	if opts.Promisor == nil {
		how := c.opts.ConnectOptions
		how.Credentials = Credentials(c.dialer.Credentials())
		how.Progress, how.Messages = nil, nil
		opts.Promisor = promisor(how, c.dialer.String())
	}
	return &opts
}

// create makes the repository, or opens the one that a killed clone made.
func (c *cloner) create(ctx context.Context, head cloneHead) (err error) {
	opts := c.storageOptions()
	opts.NoConfigODBs = opts.NoConfigODBs || len(c.opts.InitialRefspecs) > 0
	if err = storage.ErrNotRepository; c.folder.Resumed {
		err = c.reopen(ctx, opts, head)
	}
	if errors.Is(err, storage.ErrNotRepository) {
		c.repo, err = storage.Init(ctx, c.dir, &storage.InitOptions{
			Options: *opts, Bare: true, Branch: head.branch(), Format: c.Format, RefFormat: c.opts.RefFormat,
		})
		c.made = err == nil
	}
	if err != nil {
		return err
	}
	return c.repo.EditConfig(ctx, func(e *storage.ConfigEdit) error {
		if _, recorded := e.Get(originSection + "url"); !recorded {
			c.record(e, head)
		}
		return nil
	})
}

// reopen opens what a killed clone made. The remote's HEAD may have moved since.
func (c *cloner) reopen(ctx context.Context, opts *storage.Options, head cloneHead) (err error) {
	if c.repo, err = storage.Open(ctx, c.dir, opts); err != nil || head.branch() == "" {
		return err
	}
	if ours, err := c.repo.Ref(ctx, "HEAD"); err != nil || !ours.ID.IsZero() {
		return err
	}
	return c.repo.SetHead(ctx, head.ref, object.ID{})
}

// emptyStores takes a failed clone out of the stores that the caller supplied.
// Init saw that they held nothing else, and would refuse them another time.
func (c *cloner) emptyStores(ctx context.Context) error {
	if !c.made {
		return nil
	}
	if store := c.opts.Storage.Refs; store != nil {
		tx := refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Force: true}}}
		for ref, err := range store.List(ctx, "") {
			if err != nil {
				return err
			}
			tx.Updates = append(tx.Updates, refs.Update{Name: ref.Name, Force: true})
		}
		if err := store.Apply(ctx, tx); err != nil {
			return err
		}
	}
	store := c.opts.Storage.Packs
	if store == nil {
		return nil
	}
	files, err := store.List(ctx)
	if err != nil {
		return err
	}
	names := make([]string, len(files))
	for i, f := range files {
		names[i] = f.Name
	}
	return store.Retire(ctx, names)
}

// record writes the remote into the config, with the keys that git uses.
func (c *cloner) record(e *storage.ConfigEdit, head cloneHead) {
	same := func(name string) { e.Add(originSection+"fetch", "+"+name+":"+name) }

	e.Add(originSection+"url", c.dialer.String())
	switch o := c.opts; {
	case o.Mirror:
		same("refs/*")
		e.Add(originSection+"mirror", "true")
	case o.SingleBranch && head.ref != "" && !head.id.IsZero():
		same(head.ref)
	case o.SingleBranch && head.detached():
	case o.NoTags:
		same("refs/heads/*")
	default:
		same("refs/heads/*")
		same("refs/tags/*")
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
