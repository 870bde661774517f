package cluster

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

const (
	linkLifetime = 12 * time.Hour
	maxCopying   = 4
)

// Links returns what a [wire.Server] needs for a link from one node to work on
// any other.
//
// With [Options.Presign], links to bundles and large external blobs are presigned
// addresses in S3, good for 12 hours. They point at copies in the form that a
// client takes, which last a week. The first request for one gets a link to the
// nodes, and has the copy made in the background.
func (c *Cluster) Links() wire.Links {
	links := wire.Links{Key: c.store.LinkKey}
	if c.opts.Presign {
		links.Rewrite, links.RewriteBundle = c.blobLink, c.bundleLink
	}
	return links
}

func (c *Cluster) blobLink(ctx context.Context, req *wire.Request, id object.ID, nodeLink string) (string, error) {
	name := id.String() + ".pack"
	save := func(ctx context.Context, h *handle) error {
		blob, err := h.Read(ctx, id)
		if err != nil {
			return err
		}
		r, w := io.Pipe()
		defer r.Close()
		c.background.Go(func() {
			defer blob.Close()
			_, err := pack.WriteSingle(w, h.Format(), blob.Info, blob)
			w.CloseWithError(err)
		})
		return h.home.SaveCopy(ctx, name, pack.SingleSize(h.Format(), blob.Size), r)
	}
	return cmp.Or(c.linkToCopy(ctx, req.Repo, name, save), nodeLink), nil
}

func (c *Cluster) bundleLink(ctx context.Context, req *wire.Request, offered *storage.Bundle, nodeLink string) (string, error) {
	save := func(ctx context.Context, h *handle) error {
		b, err := h.OpenBundle(ctx) // It may be a newer one by now.
		if err != nil {
			return err
		}
		defer b.Close()
		return h.home.SaveCopy(ctx, b.ETag+".bundle", b.Size(), io.NewSectionReader(b, 0, b.Size()))
	}
	return cmp.Or(c.linkToCopy(ctx, req.Repo, offered.ETag+".bundle", save), nodeLink), nil
}

// saveFunc copies one of a repository's downloads to S3.
type saveFunc func(context.Context, *handle) error

// linkToCopy returns the presigned address of a download's copy in S3. If there is
// no copy, it returns "" and starts making one.
func (c *Cluster) linkToCopy(ctx context.Context, repo, name string, save saveFunc) string {
	repo = fullName(repo)
	link, err := c.store.Link(ctx, repo, name, linkLifetime)
	if err != nil {
		c.logger.WarnContext(ctx, "cannot presign a link", "repo", repo, "error", err)
		return ""
	}
	if link == "" {
		c.startCopy(repo, name, save)
	}
	return link
}

// startCopy runs save in the background, unless this copy is being made already
// or the node is busy with others.
func (c *Cluster) startCopy(repo, name string, save saveFunc) {
	c.mu.Lock()
	defer c.mu.Unlock()
	job := repo + "/" + name
	if c.copying[job] || len(c.copying) >= maxCopying || c.ctx.Err() != nil {
		return
	}
	c.copying[job] = true
	c.background.Go(func() {
		h, err := c.acquire(c.ctx, repo)
		if err == nil {
			err = save(c.ctx, h)
			c.release(h)
		}
		if err != nil && c.ctx.Err() == nil {
			c.logger.WarnContext(c.ctx, "cannot copy a download to S3", "repo", repo, "file", name, "error", err)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.copying, job)
	})
}
