package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/s3client"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (c *Cluster) checkODBs(ctx context.Context) error {
	for _, odb := range c.opts.ODBs {
		if odb.Name == "" || !strings.HasPrefix(odb.URL, "s3://") {
			return fmt.Errorf("odb %q: every node must reach it, so it needs a name and an s3:// URL", odb.Name)
		}
		backend, err := c.openODB(ctx, odb.URL, "")
		if err == nil { // A mistyped bucket would be written into repositories' configs.
			for _, err = range backend.List(ctx) {
				break
			}
		}
		if errors.Is(outage(ctx, err), wire.ErrUnavailable) {
			c.logger.WarnContext(ctx, "cannot reach an ODB", "odb", odb.Name, "error", err)
		} else if err != nil {
			return fmt.Errorf("odb %s: %w", odb.Name, err)
		}
	}
	return nil
}

// openODB is the repositories' OpenODB. Those at one URL share connections.
func (c *Cluster) openODB(ctx context.Context, url, namespace string) (external.Backend, error) {
	if !strings.HasPrefix(url, "s3://") {
		if open := c.opts.Storage.OpenODB; open != nil {
			return open(ctx, url, namespace)
		}
		return nil, errors.New("opening a URL that is not s3:// takes Options.Storage.OpenODB")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buckets[url] == nil {
		bucket, err := s3odb.Open(ctx, url, "", c.opts.S3)
		if err != nil {
			return nil, err
		}
		c.buckets[url] = bucket
	}
	return bucketODB{c.buckets[url].Namespace(namespace)}, nil
}

// bucketODB reports an outage as one of the packs' bucket is.
type bucketODB struct{ external.Backend }

func (b bucketODB) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	found, err := b.Backend.Stat(ctx, ids)
	return found, outage(ctx, err)
}

func (b bucketODB) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	r, err := b.Backend.Get(ctx, id)
	return r, outage(ctx, err)
}

func (b bucketODB) Put(ctx context.Context, info object.Info, r io.Reader) error {
	return outage(ctx, b.Backend.Put(ctx, info, r))
}

// outage makes an error match [wire.ErrUnavailable] if a later try may work.
func outage(ctx context.Context, err error) error {
	if s3client.Classify(ctx, err) != s3client.Other {
		return fmt.Errorf("%w: %v", wire.ErrUnavailable, err)
	}
	return err
}

// recordODBs adds the node's ODBs to a repository's config if they are not there.
func (c *Cluster) recordODBs(ctx context.Context, h *handle) error {
	lacking := func(get func(string) (string, bool)) []ODB {
		return slices.DeleteFunc(slices.Clone(c.opts.ODBs), func(odb ODB) bool {
			return slices.ContainsFunc([]string{".url", ".subprocessCommand", ".scriptCommand"}, func(key string) bool {
				_, set := get("odb." + odb.Name + key)
				return set
			})
		})
	}
	if settings, err := h.Config(ctx); err != nil || len(lacking(settings.Get)) == 0 {
		return err
	}
	return h.EditConfig(ctx, func(e *storage.ConfigEdit) error {
		for _, odb := range lacking(e.Get) {
			e.Set("odb."+odb.Name+".url", odb.URL)
			e.Set("odb."+odb.Name+".namespace", h.home.ID.String())
		}
		return nil
	})
}

// emptyODBs deletes a deleted repository's blobs from the ODBs in which it has
// the namespace that recordODBs gave it. Any other may be shared.
func (c *Cluster) emptyODBs(ctx context.Context, id store.ID, text []byte) error {
	settings, err := config.Parse("config", text)
	if err != nil {
		return err
	}
	for _, name := range settings.Subsections("odb") {
		url, _ := settings.Get("odb." + name + ".url")
		if namespace, _ := settings.Get("odb." + name + ".namespace"); namespace != id.String() || url == "" {
			continue
		}
		backend, err := c.openODB(ctx, url, id.String())
		if err != nil {
			return err
		}
		for blob, err := range backend.List(ctx) {
			if err == nil {
				err = backend.Delete(ctx, blob.ID)
			}
			if err != nil {
				return fmt.Errorf("odb %s: %w", name, err)
			}
		}
	}
	return nil
}
