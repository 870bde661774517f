package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/s3client"
	"github.com/gitkeel/gitkeel/internal/storeid"
)

// adoptionSample is how many listed packs a bucket must have to be adopted.
const adoptionSample = 256

// Identity tells whether a URL still leads to the store that the cluster has used:
// that of the packs, or an ODB's. The same URL leads to another store if a node has
// the wrong endpoint, or if the bucket has been emptied.
//
// The database has a random id for each URL, and the store has a record of that id
// (see package storeid). The first node to write to a store adopts it, in three
// steps that any node can repeat: it puts an id into the database, then into the
// store, and then marks the row as adopted. From then on the store must have the id.
type Identity struct {
	Records external.RecordStore

	store  *Store
	url    string
	bucket *s3client.Bucket // Nil unless the store is in S3.

	id       atomic.Pointer[string]    // Nil until the store is known to be adopted.
	lastSeen atomic.Pointer[time.Time] // When the store last showed the id.
}

// IdentityOf returns the Identity of an ODB's store that is not in S3.
func (s *Store) IdentityOf(url string, records external.RecordStore) *Identity {
	return &Identity{Records: records, store: s, url: url}
}

// Bucket is a store in S3, with its Identity.
type Bucket struct {
	*Identity
	Blobs *s3odb.Store
}

// OpenBucket opens the store at an s3:// URL. It makes no request.
func (s *Store) OpenBucket(ctx context.Context, url string) (*Bucket, error) {
	client, err := s3client.Open(url, (*s3client.Options)(s.s3))
	if err != nil {
		return nil, err
	}
	blobs, err := s3odb.Open(ctx, url, "", s.s3)
	if err != nil {
		client.Close()
		return nil, err
	}
	// Every spelling of the URL gets the same row.
	identity := &Identity{Records: blobs, store: s, url: client.URL(client.Prefix), bucket: client}
	return &Bucket{identity, blobs}, nil
}

// Close drops idle connections.
func (b *Bucket) Close() error {
	b.bucket.Close()
	return b.Blobs.Close()
}

// Require fails unless the store has its id right now, which costs one request. It
// adopts a store that has not been used before. Call it before writing or deleting.
func (i *Identity) Require(ctx context.Context) error {
	id, err := i.ID(ctx)
	if err != nil {
		return err
	}
	return i.lookFor(ctx, id)
}

// RequireAfter repeats Require after a write that began at start, if that took so
// long that a server could have been replaced meanwhile.
func (i *Identity) RequireAfter(ctx context.Context, start time.Time) error {
	if time.Since(start) < time.Second {
		return nil
	}
	return i.Require(ctx)
}

// Verify is Require for a reader. It adopts nothing, and relies on a check that
// passed in the last second.
func (i *Identity) Verify(ctx context.Context) error {
	if seen := i.lastSeen.Load(); seen != nil && time.Since(*seen) < time.Second {
		return nil
	}
	id, err := i.adoptedID(ctx)
	if err != nil || id == "" {
		return err
	}
	return i.lookFor(ctx, id)
}

// ID returns the id that the store must have, and adopts the store if it has none.
func (i *Identity) ID(ctx context.Context) (string, error) {
	id, err := i.adoptedID(ctx)
	if err != nil || id != "" {
		return id, err
	}
	return i.adopt(ctx)
}

// adoptedID returns "" if the store has not been adopted.
func (i *Identity) adoptedID(ctx context.Context) (string, error) {
	if id := i.id.Load(); id != nil {
		return *id, nil
	}
	var id string
	err := i.store.db.Do(ctx, db.Into(&id), "SELECT id FROM gitkeel_stores WHERE url = $1 AND adopted", i.url)
	if err != nil || id == "" {
		return "", err
	}
	i.id.Store(&id)
	return id, nil
}

func (i *Identity) lookFor(ctx context.Context, id string) error {
	asked := time.Now()
	err := i.askStore(ctx, id)
	if err == nil {
		i.lastSeen.Store(&asked)
		return nil
	}
	i.lastSeen.Store(nil)
	if _, wrong := errors.AsType[*storeid.WrongStoreError](err); wrong {
		return err
	}
	return fmt.Errorf("look for the store %s at %s: %w", id, i.url, err)
}

// askStore is storeid.Require. In S3 it first asks through the Identity's own
// client, which for the packs is the one that uploads them, and which knows
// whether the server is throttling.
func (i *Identity) askStore(ctx context.Context, id string) error {
	if i.bucket != nil {
		body, _, err := i.bucket.Download(ctx, i.bucket.Prefix+"v1/"+recorddir.Folder+"/ids/"+id)
		if err == nil {
			defer body.Close()
			_, err = io.Copy(io.Discard, io.LimitReader(body, 4<<10)) // So that the connection can be used again.
		}
		if !errors.Is(err, s3client.ErrNoKey) {
			return err
		}
	}
	return storeid.Require(ctx, i.Records, i.url, id)
}

// adopt makes what is at the URL now the cluster's store, and returns its id.
func (i *Identity) adopt(ctx context.Context) (string, error) {
	var id string
	var adopted bool
	err := i.store.db.Do(ctx, db.Into(&id, &adopted), `
		INSERT INTO gitkeel_stores (url, id) VALUES ($1, $2)
		ON CONFLICT (url) DO UPDATE SET url = excluded.url RETURNING id, adopted`, i.url, storeid.New())
	if err != nil || adopted {
		return id, err
	}
	assigned, err := storeid.Has(ctx, i.Records, id) // By another node, or by the operator.
	if err != nil {
		return "", err
	}
	if !assigned {
		if err := i.checkAdoptable(ctx, id); err != nil {
			return "", err
		}
		if err := storeid.Assign(ctx, i.Records, id); err != nil {
			return "", err
		}
	}
	if err := i.store.db.Do(ctx, nil, "UPDATE gitkeel_stores SET adopted = true WHERE url = $1", i.url); err != nil {
		return "", err
	}
	i.id.Store(&id)
	return id, nil
}

// checkAdoptable fails if there are signs that the node reaches the wrong place. A
// database of schema version 1 lists packs but no id, so the packs must vouch for
// their bucket. An ODB is on the same endpoint, so that bucket vouches for the ODB.
func (i *Identity) checkAdoptable(ctx context.Context, id string) error {
	s := i.store
	if i.url != s.packs.url {
		return s.packs.Require(ctx)
	}
	// Repositories' ids are random, so this order gives a fair sample.
	listed, err := s.selectFiles(ctx, "SELECT name, size, key FROM gitkeel_files WHERE name LIKE '%.pack' ORDER BY repo, name LIMIT $1", adoptionSample)
	if err != nil {
		return err
	}
	err = s.confirmPacks(ctx, listed)
	if _, lost := errors.AsType[*lostFileError](err); lost {
		return fmt.Errorf("expected the packs that the database lists at %s, but: %w. Correct the endpoint, or restore the bucket. "+
			"If it is the right bucket and the pack is lost for good, go on with: gitkeel odb init --id %s %s", i.url, err, id, storeid.ShellWord(i.url))
	}
	return err
}
