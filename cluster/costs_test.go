package cluster_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire"
)

func testCosts(x *fixture) {
	x.check(x.node(cluster.Options{}).Import(x.ctx, "app", x.history.Dir))
	x.postgres += "&pool_max_conns=2"
	var requests atomic.Int64
	n := x.node(cluster.Options{}, func(s *wire.Server) {
		s.Authorize = func(context.Context, *wire.Request) error { requests.Add(1); return nil }
	})
	work := gittest.Clone(x, x.history.Dir)
	// A new connection, or a snapshot that ages on a busy machine, costs more.
	costs := func(what string, s3Requests int, moreTrips int64, do func()) {
		x.Helper()
		var trips int64
		for range 10 {
			n.db.Trips.Store(0)
			requests.Store(0)
			do()
			trips = n.db.Trips.Load()
			if got := n.bucket.Take(); len(got) > s3Requests {
				x.Errorf("%s made the requests %v", what, got)
			} else if trips <= requests.Load()+moreTrips {
				x.Logf("%s: %d S3 requests, and %d round trips for %d HTTP requests", what, len(got), trips, requests.Load())
				return
			}
		}
		x.Errorf("%s took %d round trips for %d HTTP requests", what, trips, requests.Load())
	}
	costs("a cold clone", 5, 100, func() { x.equal(n.clone("app").Refs(), x.history.Refs()) })
	costs("a warm clone", 0, 0, func() { n.clone("app") })
	count := 0
	// A push looks for the bucket's id, uploads and confirms. If that is slow, it looks again.
	costs("a push", 4, 4, func() {
		count++
		work.Commit(map[string]string{"count": fmt.Sprint(count)})
		work.Git("push", "-q", n.url+"app", "main")
	})
	costs("a clone after it", 0, 0, func() { n.clone("app") })
	costs("missing 500 objects", 0, 1, func() {
		repo := n.open("app")
		for i := range 500 {
			_, err := repo.Stat(x.ctx, must(object.ParseID(fmt.Sprintf("%040d", i+1)))(x))
			x.wantError(err, object.ErrNotFound)
		}
	})
}

// noisy returns a repository with so many files of 512 KiB, and the file "small".
func noisy(x *fixture, files int) *gittest.Repo {
	src, content := gittest.Init(x), map[string]string{"small": "a few bytes"}
	for i := range files {
		content[fmt.Sprint("file", i)] = string(gittest.Noise(byte(i), 512<<10))
	}
	src.Git("config", "core.compression", "0")
	src.Commit(content)
	return src
}

func packRequests(requests []s3test.Request) (count int, bytes int64) {
	for _, r := range requests {
		if strings.HasSuffix(r.Path, ".pack") {
			count, bytes = count+1, bytes+r.Bytes
		}
	}
	return count, bytes
}

func testLargePack(x *fixture) {
	x.check(x.node(cluster.Options{}).Import(x.ctx, "app", noisy(x, 24).Dir))
	dir := x.TempDir()
	n := x.node(cluster.Options{CacheDir: dir})
	cold := n.open("app")
	x.equal(x.readFile(cold, "small"), "a few bytes")
	x.equal(x.readFile(cold, "file17"), string(gittest.Noise(17, 512<<10)))
	if _, bytes := packRequests(n.bucket.Take()); bytes > 3<<20 {
		x.Errorf("reading two files downloaded %d bytes of 12 MiB", bytes)
	}
	export := func(n *node) (requests int, bytes int64) {
		x.check(n.Export(x.ctx, "app", filepath.Join(x.TempDir(), "out")))
		return packRequests(n.bucket.Take())
	}
	if count, bytes := export(n); count > 8 || bytes > 12<<20 {
		x.Errorf("reading the rest took %d requests for %d bytes", count, bytes)
	}
	if warm := n.open("app"); warm == cold || n.open("app") != warm {
		x.Error("the repository was not opened again, once, to map its pack")
	}

	// The cache outlives the process, and only what is damaged is downloaded again.
	x.check(n.Close())
	cached := must(filepath.Glob(filepath.Join(dir, "*", "*.pack")))(x)[0]
	f := must(os.OpenFile(cached, os.O_WRONLY, 0))(x)
	must(f.WriteAt([]byte("damage"), 5<<20))(x)
	x.check(f.Close())
	if count, bytes := export(x.node(cluster.Options{CacheDir: dir})); count != 1 || bytes > 8<<20 {
		x.Errorf("mending the cache took %d requests for %d bytes", count, bytes)
	}
	export(x.node(cluster.Options{CacheSize: 2 << 20})) // It need not fit.

	// Damage in S3 is an error.
	for _, key := range x.keys() {
		if strings.HasSuffix(key, ".pack") {
			f := must(os.OpenFile(key, os.O_WRONLY, 0))(x)
			must(f.WriteAt([]byte("damage"), 5<<20))(x)
			x.check(f.Close())
		}
	}
	x.wantError(x.node(cluster.Options{}).Export(x.ctx, "app", filepath.Join(x.TempDir(), "out")), object.ErrCorrupt)
}

func testCache(x *fixture) {
	const limit = 1200 << 10
	dir, src := x.TempDir(), noisy(x, 1)
	n := x.node(cluster.Options{CacheDir: dir, CacheSize: limit})
	if _, err := cluster.Open(x.ctx, n.db.URL, x.s3.URL(x.prefix), &cluster.Options{CacheDir: dir}); err == nil || !strings.Contains(err.Error(), "another node") {
		x.Errorf("sharing a cache: %v", err)
	}
	for i := range 8 {
		name := fmt.Sprint(i % 4)
		if i < 4 {
			x.check(n.Import(x.ctx, name, src.Dir))
		}
		repo, release, err := n.Open(x.ctx, &wire.Request{Repo: name})
		x.check(err)
		x.equal(x.readFile(repo, "file0"), string(gittest.Noise(0, 512<<10)))
		release()
		if names, size := x.filesIn(dir); size > limit {
			x.Errorf("the cache has %d bytes in %q", size, names)
		}
	}
}

// A node that cannot fill its cache says so, and does not say "not found".
func testColdOutage(x *fixture) {
	x.check(x.node(cluster.Options{}).Import(x.ctx, "app", x.history.Dir))
	n, clone := x.node(cluster.Options{}), gittest.Init(x, "--bare")
	n.bucket.Intercept(func(*http.Request, bool) { panic(http.ErrAbortHandler) })
	if _, err := clone.Try(nil, "fetch", n.url+"app", "main:main"); err == nil || !strings.Contains(err.Error(), wire.ErrUnavailable.Error()) {
		x.Errorf("without S3: %v", err)
	}
	n.bucket.Intercept(nil)
	x.eventually("a fetch", func() bool {
		_, err := clone.Try(nil, "fetch", n.url+"app", "main:main")
		return err == nil
	})
	clone.Fsck()
}

func testODBOutage(x *fixture) {
	n := x.node(cluster.Options{ODBs: x.media()})
	x.check(n.Create(x.ctx, &wire.Request{Repo: "app"}, nil))
	id := must(object.SHA1.Hash(object.TypeBlob, []byte("external")))(x)
	n.bucket.Intercept(func(*http.Request, bool) { panic(http.ErrAbortHandler) })
	_, err := n.open("app").Read(x.ctx, id)
	x.wantError(err, wire.ErrUnavailable)

	n.bucket.Intercept(nil)
	_, err = cluster.Open(x.ctx, n.db.URL, x.s3.URL(x.prefix), &cluster.Options{
		ODBs: []cluster.ODB{{Name: "media", URL: "s3://mistyped/media"}},
		S3:   &s3odb.Options{Endpoint: n.bucket.Endpoint, Region: s3test.Region, AccessKey: s3test.AccessKey, SecretKey: s3test.SecretKey},
	})
	if err == nil || !strings.Contains(err.Error(), "odb media") {
		x.Errorf("with a mistyped bucket: %v", err)
	}
}

// A node that has written to S3 again does not go on refusing to read from it.
func testOutageEnds(x *fixture) {
	x.check(x.node(cluster.Options{}).Import(x.ctx, "app", x.history.Dir))
	n := x.node(cluster.Options{})
	x.check(n.Create(x.ctx, &wire.Request{Repo: "other"}, nil))
	other := n.open("other")
	export := func() error { return n.Export(x.ctx, "app", filepath.Join(x.TempDir(), "out")) }
	n.bucket.Intercept(func(*http.Request, bool) { panic(http.ErrAbortHandler) })
	x.wantError(export(), wire.ErrUnavailable)
	n.bucket.Intercept(nil)
	x.commit(other, "main", "file", "content")
	x.check(export())
}
