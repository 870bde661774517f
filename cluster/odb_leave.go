package cluster

import (
	"context"
	"fmt"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/storeid"
)

// leaveODBs takes a deleted repository out of the ODBs in its config.
func (c *Cluster) leaveODBs(ctx context.Context, repo store.ID, config []byte) error {
	places, err := store.Places(config)
	if err != nil {
		return err
	}
	for name, place := range places {
		if err := c.leaveODB(ctx, repo, place); err != nil {
			return fmt.Errorf("odb %s: %w", name, err)
		}
	}
	return nil
}

// leaveODB takes a deleted repository off the list of a namespace's users. It
// empties the namespace too, if that is the one that attachODBs gave the repository
// and nobody else uses it. Any other namespace may be shared without our knowing.
func (c *Cluster) leaveODB(ctx context.Context, repo store.ID, place store.Place) error {
	own := place.Namespace == repo.String()
	backend, identity, err := c.openUnchecked(ctx, place.URL, place.Namespace)
	if err != nil && !own {
		return nil // An ODB that never opened must not keep the repository for ever.
	}
	if err != nil {
		return err
	}
	if !inS3(place.URL) { // Those in S3 share their connections.
		defer closeBackend(backend)
	}
	if !own {
		_, _ = unlist(ctx, identity, place.Namespace, repo) // An entry that stays only makes others careful.
		return nil
	}
	if identity != nil {
		if err := identity.Require(ctx); err != nil {
			return err
		}
	}
	other, err := unlist(ctx, identity, place.Namespace, repo)
	if err == nil && other == "" {
		other, err = c.store.OtherUser(ctx, repo)
	}
	if err != nil {
		return err
	}
	if other != "" {
		c.logger.WarnContext(ctx, "keeping the blobs of a deleted repository, because another uses them",
			"url", place.URL, "namespace", place.Namespace, "user", other)
		return nil
	}
	return deleteAll(ctx, backend)
}

// unlist removes a repository from a namespace's users. It describes one of those
// that are left, or returns "" if none is. identity may be nil.
func unlist(ctx context.Context, identity *store.Identity, namespace string, repo store.ID) (other string, err error) {
	if identity == nil {
		return "", nil
	}
	users := storeid.Users{Store: identity.Records, Namespace: namespace}
	entries, err := users.List(ctx)
	if err != nil {
		return "", err
	}
	for _, entry := range entries {
		switch {
		case entry.Err != nil:
			other = "the unreadable record " + entry.Record
		case entry.User != userOf(repo):
			other = entry.Path + " on " + entry.Host
		default:
			if err := users.Remove(ctx, entry); err != nil {
				return "", err
			}
		}
	}
	return other, nil
}

func deleteAll(ctx context.Context, backend external.Backend) error {
	for blob, err := range backend.List(ctx) {
		if err != nil {
			return err
		}
		if err := backend.Delete(ctx, blob.ID); err != nil {
			return err
		}
	}
	return nil
}
