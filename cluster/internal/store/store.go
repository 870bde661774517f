// Package store keeps repositories in PostgreSQL and S3.
//
// A repository is a row with a random id. Its name is only a column of that row,
// so a rename copies nothing. Its refs and its files (packs, indexes and the like)
// are rows too. The content of a file is a key in S3, unless it is small.
//
// To read, a node keeps a snapshot of a repository's rows in memory, which one
// query brings up to date (snapshot.go). Contents come through a cache on disk.
//
// To write, a node first uploads new files, and then makes a change: a transaction
// that locks the repository's row, lists the files and moves the refs (change.go).
// Only the node that holds a repository's lease retires its packs (maintain.go).
//
// A key in S3 is random, and is written once. From before its upload until after
// its deletion, a row names it. That is a file's row while the file is listed, and
// otherwise a row of garbage, which expires. A sweep deletes the keys of expired
// garbage, and no others (garbage.go).
//
// Before a node writes to the bucket or deletes from it, it checks that the bucket
// has the id that the database expects (identity.go). Before it lets old packs go,
// it checks that the bucket has those that replace them (confirm.go).
package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/gitkeel/gitkeel/cluster/internal/db"
	"github.com/gitkeel/gitkeel/cluster/internal/diskcache"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/s3client"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/wire"
)

// Options configure a Store.
type Options struct {
	Postgres, Packs string
	S3              *s3odb.Options
	Logger          *slog.Logger

	CacheFS   vfs.FS
	CacheDir  string
	CacheSize int64
	CloseIdle func() bool // See diskcache.Options.

	Grace time.Duration // How long garbage lasts.
}

// Store is one node's access to all repositories.
type Store struct {
	LinkKey []byte // The same on every node.

	db      *db.DB
	s3      *s3odb.Options
	packs   *Bucket
	bucket  *s3client.Bucket // The client of packs.
	logger  *slog.Logger
	cache   *diskcache.Cache
	grace   time.Duration
	maxRefs int // A snapshot leaves out the refs of a repository with more.
	outage  atomic.Pointer[outage]
}

// outage is the latest failure of S3 as a whole.
type outage struct {
	err error
	at  time.Time
}

// Open joins a cluster. It checks that the bucket belongs to the database, unless
// the bucket cannot be reached.
func Open(ctx context.Context, opts Options) (_ *Store, err error) {
	s := &Store{s3: opts.S3, logger: opts.Logger, grace: opts.Grace, maxRefs: 8192}
	if s.packs, err = s.OpenBucket(ctx, opts.Packs); err != nil {
		return nil, err
	}
	s.bucket = s.packs.bucket
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if s.db, err = db.Open(ctx, opts.Postgres); err != nil {
		return nil, err
	}
	if err := s.pair(ctx); err != nil {
		return nil, err
	}
	if err := s.packs.CheckAtStart(ctx); err != nil {
		return nil, err
	}
	s.cache, err = diskcache.Open(ctx, opts.CacheFS, opts.CacheDir, diskcache.Options{Limit: opts.CacheSize, Fetch: s.fetch, CloseIdle: opts.CloseIdle})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// pair ties a new database to the packs' URL, and refuses any other from then on.
// A node with another would publish packs that the rest cannot read.
func (s *Store) pair(ctx context.Context) error {
	var paired string
	scan := db.Into(&paired, &s.LinkKey)
	if err := s.db.Do(ctx, scan, "SELECT packs, link_key FROM gitkeel_cluster"); err != nil {
		return err
	}
	if paired == "" {
		if err := s.bucket.Check(ctx); err != nil { // A mistyped URL must not be tied for good.
			return fmt.Errorf("%s: %w", s.packs.url, err)
		}
		err := s.db.Do(ctx, scan, `
			INSERT INTO gitkeel_cluster (packs, link_key) VALUES ($1, $2)
			ON CONFLICT (one) DO UPDATE SET one = true RETURNING packs, link_key`, s.packs.url, []byte(rand.Text()))
		if err != nil {
			return err
		}
	}
	if paired != s.packs.url {
		return fmt.Errorf("this database keeps its packs at %s, not %s", paired, s.packs.url)
	}
	return nil
}

// Close ends downloads and closes the connections.
func (s *Store) Close() {
	if s.cache != nil {
		s.cache.Close()
	}
	if s.db != nil {
		s.db.Close()
	}
	_ = s.packs.Close() // It only drops connections.
}

// YieldCache is a diskspace.Yield: it evicts from the cache for a write that has
// found the disk full.
func (s *Store) YieldCache(path string, bytes int64) bool { return s.cache.Yield(path, bytes) }

// fetch opens a range of a key. For a second after an outage it fails at once,
// or a request would sit through the retries for each of many packs. An upload
// that works ends that second early.
func (s *Store) fetch(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	if last := s.outage.Load(); last != nil && time.Since(last.at) < time.Second {
		return nil, last.err
	}
	var opts minio.GetObjectOptions
	opts.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, offset+length-1))
	body, _, _, err := s.bucket.Client.GetObject(ctx, s.bucket.Name, s.bucket.Prefix+key, opts)
	if err == nil {
		return body, nil
	}
	err = s.bucket.Explain(ctx, s.bucket.Prefix+key, err)
	if errors.Is(err, s3client.ErrNoKey) {
		return nil, cmp.Or(unavailable(s.packs.Verify(ctx)), err) // The wrong bucket would explain it.
	}
	if s3client.Classify(ctx, err) == s3client.Outage {
		s.outage.Store(&outage{unavailable(err), time.Now()})
	}
	return nil, unavailable(err)
}

// requireBucket fails unless the packs' URL leads to the cluster's bucket right now.
func (s *Store) requireBucket(ctx context.Context) error {
	err := s.packs.Require(ctx)
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return unavailable(err)
}

// put uploads a key that recordUploads has recorded.
func (s *Store) put(ctx context.Context, key string, size int64, content io.Reader) error {
	start := time.Now()
	err := s.bucket.Upload(ctx, s.bucket.Prefix+key, size, content)
	if err == nil {
		err = s.packs.RequireAfter(ctx, start)
	}
	if err == nil {
		s.outage.Store(nil)
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return unavailable(err)
}

func (s *Store) remove(ctx context.Context, key string) error {
	key = s.bucket.Prefix + key
	err := s.bucket.Explain(ctx, key, s.bucket.Client.RemoveObject(ctx, s.bucket.Name, key, minio.RemoveObjectOptions{}))
	if errors.Is(err, s3client.ErrNoKey) {
		return nil
	}
	return unavailable(err)
}

func unavailable(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %v", wire.ErrUnavailable, err)
}

// randomNumber is never zero.
func randomNumber() int64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // It cannot fail.
	return int64(binary.BigEndian.Uint64(b[:])) | 1
}
