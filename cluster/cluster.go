// Package cluster keeps repositories in PostgreSQL and S3, so that any number of
// stateless nodes can serve them.
//
// Refs, config and the list of packs are rows; packs are immutable objects in a
// bucket. A node has only a cache. A [Cluster] stands where a [wire.Dir] would,
// and what it opens is an ordinary [storage.Repository]: commits, config edits
// and gc work through that, on any node.
//
// Opening a repository asks the database once for its refs and its list of packs,
// so a request sees every write that was acknowledged before it. The packs are then
// read through the cache. A write first uploads its pack. Then one transaction lists
// the pack and moves the refs, so no ref ever names an object that is not stored.
//
// gc only takes packs off the list. They stay in the bucket for a grace period, for
// the requests that are still reading them, and then [Cluster.Sweep] deletes them.
package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/cluster/internal/store"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/autogc"
	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

const sweepInterval = 10 * time.Minute

// Options configure one node. The zero value works.
type Options struct {
	// CacheDir is a directory for this process alone. What it keeps there may be
	// deleted at any time. The default is a temporary one, removed by Close.
	CacheDir string

	// CacheSize bounds the cached packs and indexes, in bytes. The default is
	// 10 GiB. The cache stays smaller if its disk is short of space.
	CacheSize int64

	// S3 overrides the AWS_* variables, for packs and ODBs.
	S3 *s3odb.Options

	// Storage is what each repository is opened with. Without a Cache, all share
	// one of 64 MiB. Leave Refs, Packs and ODBs unset. The node logs to its Logger.
	Storage storage.Options

	// ODBs are added to a repository's config when it is made or pushed to, each
	// with a namespace of its own.
	ODBs []ODB

	// MaxIdle is how many repositories stay open while no request uses them.
	// The default is 256.
	MaxIdle int

	// NoGC turns off the node's own maintenance: gc after writes, and a
	// [Cluster.Sweep] every ten minutes.
	NoGC bool

	// Grace is how long S3 keeps what this node retires, deletes, or uploads and
	// does not publish. No request may take longer than that. A backup of the
	// database that is older may name packs that are gone. The default is 24 hours.
	Grace time.Duration

	// Presign makes [Cluster.Links] point at S3.
	Presign bool
}

func (o *Options) check() error {
	if o.Storage.Refs != nil || o.Storage.Packs != nil || len(o.Storage.ODBs) > 0 {
		return errors.New("the repositories of a cluster cannot share Refs, Packs or ODBs")
	}
	if o.CacheSize < 0 || o.Grace < 0 {
		return errors.New("a cluster's cache size and grace period cannot be negative")
	}
	for _, odb := range o.ODBs {
		if odb.Name == "" || !inS3(odb.URL) {
			return fmt.Errorf("odb %q: every node must reach it, so it needs a name and an s3:// URL", odb.Name)
		}
	}
	return nil
}

// ODB is an ODB at "s3://BUCKET/PREFIX" that every repository gets a part of. A
// repository that has an ODB of this name keeps its own.
type ODB struct {
	Name, URL string
}

// Cluster is one node's access to all the repositories.
type Cluster struct {
	opts   Options
	logger *slog.Logger
	fsys   vfs.FS
	dir    string
	lock   vfs.File
	store  *store.Store
	odbs   []*store.Bucket // Those of Options.ODBs.
	open   openRepos
	gc     *autogc.Collector

	ctx        context.Context // Of the work in the background.
	stop       context.CancelFunc
	background sync.WaitGroup

	mu      sync.Mutex
	buckets map[string]*store.Bucket // Of ODBs, by URL.
	copying map[string]bool          // The downloads that are being copied to S3, by "REPO/FILE".
}

// Open joins the cluster whose database is at a PostgreSQL URL, and whose packs
// are at "s3://BUCKET/PREFIX". It creates or upgrades the schema. From then on,
// a call that fails for want of either server matches [wire.ErrUnavailable], and
// later ones work when it is back.
//
// Open fails if the bucket of the packs or of an ODB is not the one that the
// cluster has used. A bucket that cannot be reached is checked later, before the
// first write. Only a new cluster needs the packs' bucket in order to open.
func Open(ctx context.Context, postgres, packs string, opts *Options) (_ *Cluster, err error) {
	c := &Cluster{opts: *cmp.Or(opts, &Options{}), buckets: map[string]*store.Bucket{}, copying: map[string]bool{}}
	o := &c.opts
	if err := o.check(); err != nil {
		return nil, err
	}
	if o.Storage.Cache == nil {
		o.Storage.Cache = pack.NewCache(64 << 20)
	}
	c.logger = cmp.Or(o.Storage.Logger, slog.New(slog.DiscardHandler))
	c.fsys = c.open.init(vfs.In(&o.Storage), cmp.Or(o.MaxIdle, 256))
	c.gc = autogc.NewCollector(ctx)
	c.ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	defer func() {
		if err != nil {
			_ = c.Close()
		}
	}()
	if err := c.claimDir(); err != nil {
		return nil, err
	}
	c.store, err = store.Open(ctx, store.Options{
		Postgres: postgres, Packs: packs, S3: o.S3, Logger: c.logger, Grace: cmp.Or(o.Grace, 24*time.Hour),
		CacheFS: c.fsys, CacheDir: filepath.Join(c.dir, "gitkeel-files"), CacheSize: cmp.Or(o.CacheSize, 10<<30), CloseIdle: c.open.closeOldest,
	})
	if err != nil {
		return nil, err
	}
	c.fsys = diskspace.Yielding(c.fsys, c.store.YieldCache)
	if err := c.openODBs(ctx); err != nil {
		return nil, err
	}
	if !o.NoGC {
		c.background.Go(c.keepSweeping)
	}
	return c, nil
}

// claimDir locks the cache directory, and removes the work that a dead process left.
func (c *Cluster) claimDir() (err error) {
	dir := cmp.Or(c.opts.CacheDir, filepath.Join(os.TempDir(), "gitkeel-"+rand.Text()))
	if err := vfs.MkdirAll(c.fsys, filepath.Dir(filepath.Clean(dir))); err != nil {
		return err
	}
	if err := c.fsys.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if dir, err = c.fsys.RealPath(dir); err != nil {
		return err
	}
	lock, err := c.fsys.OpenFile(filepath.Join(dir, "gitkeel-lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if ok, err := lock.TryLock(true); !ok {
		_ = lock.Close()
		return cmp.Or(err, fmt.Errorf("another node has its cache in %s", dir))
	}
	c.dir, c.lock = dir, lock
	return vfs.RemoveAll(c.fsys, c.workDir())
}

// workDir holds a directory for each open repository, where pushes arrive.
func (c *Cluster) workDir() string { return filepath.Join(c.dir, "gitkeel-work") }

// Close stops the work in the background and closes the connections. Requests
// that are still running fail.
func (c *Cluster) Close() (err error) {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.gc.Close()
	c.background.Wait()
	c.open.close()
	if c.store != nil {
		c.store.Close()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range c.buckets {
		err = errors.Join(err, b.Close())
	}
	return errors.Join(err, c.releaseDir())
}

// releaseDir unlocks the cache directory, and removes it if it is a temporary one.
func (c *Cluster) releaseDir() error {
	if c.lock == nil {
		return nil
	}
	err := c.lock.Close()
	c.lock = nil
	if c.opts.CacheDir != "" {
		return err
	}
	return errors.Join(err, vfs.RemoveAll(c.fsys, c.dir))
}

// Health reports whether the node can serve. It fails, matching
// [wire.ErrUnavailable], if the database is down or read-only, or if the bucket of
// the packs or of one of [Options.ODBs] is down, gone or the wrong one. A bucket
// that asks for fewer requests counts as healthy.
//
// Health costs one query and one request to each bucket, and waits three seconds
// for them at most. If the database does not answer, the node drops its connections.
func (c *Cluster) Health(ctx context.Context) error { return c.store.Health(ctx, c.odbs) }

// Sweep deletes from S3 what has outlived its grace period: retired packs,
// uploads that were never published, and deleted repositories with their parts
// of ODBs. It returns how many keys it deleted, not counting those of ODBs. Any number
// of nodes may sweep at once.
//
// If S3 lacks a pack that a repository lists, that repository keeps its retired
// packs. The error says so, and the rest is swept.
func (c *Cluster) Sweep(ctx context.Context) (keys int, err error) {
	return c.store.Sweep(ctx, c.leaveODBs)
}

func (c *Cluster) keepSweeping() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(sweepInterval):
		}
		if _, err := c.Sweep(c.ctx); err != nil && c.ctx.Err() == nil {
			c.logger.WarnContext(c.ctx, "sweep failed", "error", err)
		}
	}
}
