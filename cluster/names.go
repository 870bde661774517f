package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/internal/reponame"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func fullName(name string) string { return strings.TrimSuffix(name, ".git") + ".git" }

// checkName admits the names that a [wire.Server] does, unless one is empty or has
// the element ".git".
func checkName(name string) error {
	valid := name != "" && reponame.Valid(name) && reponame.Valid(fullName(name))
	if !valid || slices.Contains(strings.Split(name, "/"), ".git") {
		return fmt.Errorf("%w: %.200q cannot be the name of a repository", wire.ErrForbidden, name)
	}
	return nil
}

// Create makes the repository that req names, adding ".git" if the name lacks
// it. It appears whole or not at all. It uses only the options Branch and Format. If
// the name is taken, the error matches [fs.ErrExist]. Create fits
// [wire.Server.Create].
func (c *Cluster) Create(ctx context.Context, req *wire.Request, opts *storage.InitOptions) error {
	o := cmp.Or(opts, &storage.InitOptions{})
	head := "refs/heads/" + cmp.Or(o.Branch, "main")
	if err := refs.CheckName(head); err != nil {
		return err
	}
	return c.create(ctx, req.Repo, o.Format, func(h *handle) error { return h.SetHead(ctx, head, object.ID{}) })
}

// create makes a repository without a name, has fill prepare it, and then names it.
// So no request sees it before it is whole.
func (c *Cluster) create(ctx context.Context, name string, format object.Format, fill func(*handle) error) error {
	if err := checkName(name); err != nil {
		return err
	}
	name = fullName(name)
	if _, err := c.store.Find(ctx, name, c.open.guess(name)); !errors.Is(err, storage.ErrNotRepository) {
		return cmp.Or(err, fmt.Errorf("%q: %w", name, fs.ErrExist))
	}
	home, err := c.store.New(ctx, fmt.Appendf(nil,
		"[core]\n\trepositoryformatversion = 1\n\tbare = true\n[extensions]\n\tobjectformat = %s\n\trefstorage = external\n", format))
	if err != nil {
		return err
	}
	err = c.prepare(ctx, home, fill)
	if err == nil {
		err = home.Rename(ctx, "", name)
	}
	if err != nil {
		_ = home.Delete(context.WithoutCancel(ctx), "") // If this fails, it is swept later.
	}
	return err
}

// prepare gives a new repository its ODBs, and calls fill.
func (c *Cluster) prepare(ctx context.Context, home *store.Repo, fill func(*handle) error) error {
	h, err := c.openHome(ctx, home)
	if err != nil {
		return err
	}
	defer h.close()
	if err := c.attachODBs(ctx, h); err != nil {
		return err
	}
	return fill(h)
}

// List yields in byte order the names that start with prefix. Each ends in ".git".
func (c *Cluster) List(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return c.store.Names(ctx, prefix)
}

// Rename gives a repository another name. It copies nothing, and requests in
// progress go on. If the name is taken, the error matches [fs.ErrExist].
func (c *Cluster) Rename(ctx context.Context, from, to string) error {
	if err := checkName(to); err != nil {
		return err
	}
	from = fullName(from)
	home, err := c.store.Find(ctx, from, c.open.guess(from))
	if err != nil {
		return err
	}
	return home.Rename(ctx, from, fullName(to))
}

// Delete deletes a repository, and frees its name at once. Its data goes with the
// first [Cluster.Sweep] after the grace period.
func (c *Cluster) Delete(ctx context.Context, name string) error {
	name = fullName(name)
	home, err := c.store.Find(ctx, name, c.open.guess(name))
	if err != nil {
		return err
	}
	return home.Delete(ctx, name)
}
