package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/storage"
)

func inS3(url string) bool { return strings.HasPrefix(url, "s3://") }

// openODBs opens the node's ODBs, and checks that they are the right stores. A
// mistyped bucket would otherwise be written into repositories' configs.
func (c *Cluster) openODBs(ctx context.Context) error {
	for _, odb := range c.opts.ODBs {
		bucket, err := c.bucket(ctx, odb.URL)
		if err != nil {
			return fmt.Errorf("odb %s: %w", odb.Name, err)
		}
		if err := bucket.CheckAtStart(ctx); err != nil {
			return fmt.Errorf("odb %s: %w", odb.Name, err)
		}
		c.odbs = append(c.odbs, bucket)
	}
	return nil
}

// bucket returns the store at an s3:// URL. Its namespaces share connections.
func (c *Cluster) bucket(ctx context.Context, url string) (*store.Bucket, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buckets[url] == nil {
		bucket, err := c.store.OpenBucket(ctx, url)
		if err != nil {
			return nil, err
		}
		c.buckets[url] = bucket
	}
	return c.buckets[url], nil
}

// openUnchecked opens a namespace without asking whether its store is the right
// one. The Identity is nil if the store keeps no records.
func (c *Cluster) openUnchecked(ctx context.Context, url, namespace string) (external.Backend, *store.Identity, error) {
	if inS3(url) {
		bucket, err := c.bucket(ctx, url)
		if err != nil {
			return nil, nil, err
		}
		return bucket.Blobs.Namespace(namespace), bucket.Identity, nil
	}
	if c.opts.Storage.OpenODB == nil {
		return nil, nil, errors.New("opening a URL that is not s3:// takes Options.Storage.OpenODB")
	}
	backend, err := c.opts.Storage.OpenODB(ctx, url, namespace)
	if err != nil {
		return nil, nil, err
	}
	if records, ok := backend.(external.RecordStore); ok {
		return backend, c.store.IdentityOf(url, records), nil
	}
	return backend, nil, nil
}

// openODB opens an ODB of one of the cluster's repositories. A store in S3 is
// checked before each put. Any other is checked only here, because a wrapper would
// hide its backend's further abilities.
func (c *Cluster) openODB(ctx context.Context, repo store.ID, url, namespace string) (external.Backend, error) {
	backend, identity, err := c.openUnchecked(ctx, url, namespace)
	if err != nil || identity == nil {
		return backend, err
	}
	checked := checkedODB{Backend: backend, identity: identity, namespace: namespace, user: userOf(repo)}
	if inS3(url) {
		return checked, nil
	}
	if err := identity.Verify(ctx); err != nil {
		closeBackend(backend)
		return nil, unavailable(ctx, err)
	}
	if err := checked.claim(ctx); err != nil { // A store that may only be read cannot get an id.
		c.logger.WarnContext(ctx, "cannot record the use of an ODB", "url", url, "error", err)
	}
	return backend, nil
}

func closeBackend(backend external.Backend) {
	if closer, ok := backend.(io.Closer); ok {
		_ = closer.Close() // A backend's writes are durable before they return.
	}
}

// userOf describes a repository for the list of a namespace's users.
func userOf(repo store.ID) storeid.User {
	return storeid.User{ID: repo.String(), Path: "repository " + repo.String(), Host: "a gitkeel cluster"}
}

// attachODBs adds the node's ODBs to a repository's config if they are not there.
// A repository that has had one before gets the same place back. Otherwise its
// namespace is its id.
func (c *Cluster) attachODBs(ctx context.Context, h *handle) error {
	settings, err := h.Config(ctx)
	if err != nil {
		return err
	}
	for _, odb := range c.opts.ODBs {
		if _, attached := settings.Get("odb." + odb.Name + ".url"); attached {
			continue
		}
		place, err := h.home.FormerPlace(ctx, odb.Name)
		if err != nil {
			return err
		}
		if place.URL == "" {
			place = store.Place{URL: odb.URL, Namespace: h.home.ID.String()}
		}
		if err := h.AttachODB(ctx, odb.Name, place.URL, &storage.AttachODBOptions{Namespace: place.Namespace}); err != nil {
			return err
		}
	}
	return nil
}
