package cluster_test

import (
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (x *fixture) s3Options() *s3odb.Options {
	return &s3odb.Options{Endpoint: x.s3.Endpoint(), Region: s3test.Region, AccessKey: s3test.AccessKey, SecretKey: s3test.SecretKey}
}

// tryOpen returns the error with which a node fails to start.
func (x *fixture) tryOpen(odbs []cluster.ODB) error {
	c, err := cluster.Open(x.ctx, x.postgres, x.s3.URL(x.prefix), &cluster.Options{S3: x.s3Options(), ODBs: odbs})
	if err != nil {
		return err
	}
	return c.Close()
}

// hide takes a folder below the cluster's prefix out of the bucket, until restore.
func (x *fixture) hide(folder string) (restore func()) {
	dir, aside := filepath.Join(x.s3.Dir, s3test.Bucket, x.prefix, folder), filepath.Join(x.TempDir(), "aside")
	x.check(os.Rename(dir, aside))
	return func() { x.check(os.Rename(aside, dir)) }
}

func (x *fixture) s3Store(url string) *s3odb.Store {
	s := must(s3odb.Open(x.ctx, url, "", x.s3Options()))(x)
	x.Cleanup(func() { _ = s.Close() })
	return s
}

// followAdvice does what the command in an error would.
func (x *fixture) followAdvice(err error) {
	x.Helper()
	x.wantSaying(err, "gitkeel odb init --id")
	words := regexp.MustCompile(`odb init --id (\w+) (\S+)`).FindStringSubmatch(err.Error())
	x.check(storeid.Assign(x.ctx, x.s3Store(words[2]), words[1]))
}

func (n *node) awaitHealth() {
	n.x.Helper()
	n.x.eventually("health", func() bool { return n.Health(n.x.ctx) == nil })
}

func testEmptiedBucket(x *fixture) {
	n := x.node(cluster.Options{NoGC: true})
	repo := n.threePacks("app")
	must(n.threePacks("collected").GC(x.ctx, &storage.GCOptions{Full: true}))(x)
	x.sql("UPDATE gitkeel_garbage SET expires = now()")
	n.awaitHealth()

	restore := x.hide("")
	expected := "expected the store " + x.sql("SELECT id FROM gitkeel_stores")
	x.wantSaying(x.tryOpen(nil), expected, "gitkeel odb init")
	x.wantError(n.Health(x.ctx), wire.ErrUnavailable)
	_, err := n.Sweep(x.ctx)
	x.wantSaying(err, expected)
	_, err = repo.Commit(x.ctx, request("", "file", "refused"))
	x.wantSaying(err, expected)
	_, err = repo.GC(x.ctx, &storage.GCOptions{Full: true})
	x.wantSaying(err, expected)
	x.equal(strings.Join(x.keys(), " "), "")

	restore()
	n.awaitHealth()
	if swept := must(n.Sweep(x.ctx))(x); swept != 3 {
		x.Errorf("with the bucket back, swept %d keys", swept)
	}
	x.commit(repo, "", "file", "taken")
	x.equal(x.node(cluster.Options{}).clone("app").Git("rev-list", "--count", "main"), "4")

	x.hide("")
	x.followAdvice(x.tryOpen(nil))
	x.check(x.tryOpen(nil))
}

func routedWork(x *fixture) *gittest.Repo {
	work := gittest.Init(x)
	work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "external"})
	return work
}

func testEmptiedODB(x *fixture) {
	n, work := x.node(cluster.Options{ODBs: x.media()}), routedWork(x)
	work.Git("push", "-q", n.url+"app", "main")
	work.Git("push", "-q", n.url+"deleted", "main")
	x.check(n.Delete(x.ctx, "deleted"))
	x.sql("UPDATE gitkeel_repos SET expires = now() WHERE deleted")

	restore := x.hide("media")
	x.wantSaying(x.tryOpen(x.media()), "odb media", "expected the store")
	x.wantError(n.Health(x.ctx), wire.ErrUnavailable)
	_, err := n.Sweep(x.ctx)
	x.wantSaying(err, "expected the store")

	// The repository's config leads even a node without the ODB there.
	other := x.node(cluster.Options{})
	_, err = other.open("app").Read(x.ctx, must(object.ParseID(work.Git("rev-parse", "main:a.bin")))(x))
	x.wantError(err, wire.ErrUnavailable)
	x.editConfig(n.open("app"), func(e *storage.ConfigEdit) { e.Set("odb.media.required", "true") })
	work.Commit(map[string]string{"b.bin": "refused"})
	for _, n := range []*node{n, other} {
		_, err := work.Try(nil, "push", "-q", n.url+"app", "main")
		x.wantSaying(err, wire.ErrUnavailable.Error())
	}
	written, _ := x.filesIn(filepath.Join(x.s3.Dir, s3test.Bucket, x.prefix, "media"))
	x.equal(strings.Join(written, " "), "")

	restore()
	work.Git("push", "-q", n.url+"app", "main")
	other.clone("app")
}

// A database of schema version 1 has no ids.
func testAdoption(x *fixture) {
	n := x.node(cluster.Options{ODBs: x.media()})
	n.threePacks("app")
	x.check(n.Close())
	downgrade := func() {
		x.sql("DROP TABLE gitkeel_stores, gitkeel_former_odbs; UPDATE gitkeel_schema SET version = 1")
		x.hide("v1/records")
	}
	downgrade()
	restore := x.hide("")
	x.wantSaying(x.tryOpen(x.media()), "expected the packs that the database lists")
	x.equal(x.sql("SELECT count(*) FROM gitkeel_stores WHERE adopted"), "0")
	restore()
	x.check(x.tryOpen(x.media()))
	x.equal(x.sql("SELECT count(*) FROM gitkeel_stores WHERE adopted"), "2")

	downgrade()
	x.hide(x.sql("SELECT key FROM gitkeel_files WHERE key <> ''"))
	x.followAdvice(x.tryOpen(nil))
	x.check(x.tryOpen(nil))
}

// troubledS3 is a transport that answers in the server's place while it has a code.
type troubledS3 struct{ code atomic.Pointer[string] }

func (s *troubledS3) RoundTrip(r *http.Request) (*http.Response, error) {
	code := s.code.Load()
	if code == nil {
		return http.DefaultTransport.RoundTrip(r)
	}
	body := io.NopCloser(strings.NewReader("<Error><Code>" + *code + "</Code></Error>"))
	return &http.Response{StatusCode: http.StatusServiceUnavailable, Header: http.Header{}, Body: body, ContentLength: -1, Request: r}, nil
}

func testHealth(x *fixture) {
	x.check(x.tryOpen(x.media()))
	transport, opts := new(troubledS3), x.s3Options()
	opts.Transport = transport
	transport.code.Store(new("ServiceUnavailable"))
	c := must(cluster.Open(x.ctx, x.postgres, x.s3.URL(x.prefix), &cluster.Options{S3: opts}))(x) // It starts all the same.
	defer c.Close()
	x.wantError(c.Health(x.ctx), wire.ErrUnavailable)

	transport.code.Store(new("SlowDown"))
	x.eventually("health under throttling", func() bool { return c.Health(x.ctx) == nil })

	ended, cancel := context.WithCancel(x.ctx)
	cancel()
	x.wantError(c.Health(ended), context.Canceled)
}

func (x *fixture) editConfig(repo *storage.Repository, edit func(*storage.ConfigEdit)) {
	x.check(repo.EditConfig(x.ctx, func(e *storage.ConfigEdit) error {
		edit(e)
		return nil
	}))
}

func (n *node) namespace(name string) string {
	namespace, _ := must(n.open(name).Config(n.x.ctx))(n.x).Get("odb.media.namespace")
	return namespace
}

func testNamespaceIsKept(x *fixture) {
	n, work := x.node(cluster.Options{ODBs: x.media()}), routedWork(x)
	x.check(n.Create(x.ctx, &wire.Request{Repo: "app"}, nil))
	x.editConfig(n.open("app"), func(e *storage.ConfigEdit) { e.Set("odb.media.namespace", "chosen") })
	work.Git("push", "-q", n.url+"app", "main")
	for _, keys := range [][]string{{"namespace", "url"}, {"url", "namespace"}} {
		for _, key := range keys {
			x.editConfig(n.open("app"), func(e *storage.ConfigEdit) { e.Unset("odb.media." + key) })
		}
		work.Commit(map[string]string{"b.bin": keys[0]})
		work.Git("push", "-q", n.url+"app", "main")
		x.equal(n.namespace("app"), "chosen")
	}
	n.clone("app")
}

func testSharedNamespace(x *fixture) {
	n, work := x.node(cluster.Options{ODBs: x.media()}), routedWork(x)
	media := x.s3Store(x.media()[0].URL)
	blob := must(object.ParseID(work.Git("rev-parse", "main:a.bin")))(x)
	for name, share := range map[string]func(namespace string){
		"alone": nil,
		"listed": func(namespace string) {
			x.check(storeid.Users{Store: media, Namespace: namespace}.Add(x.ctx, "id", storeid.User{ID: "local", Path: "/srv/copy.git"}))
		},
		"configured": func(namespace string) {
			x.check(n.Create(x.ctx, &wire.Request{Repo: "borrower"}, nil))
			x.editConfig(n.open("borrower"), func(e *storage.ConfigEdit) { e.Set("odb.media.namespace", namespace) })
		},
	} {
		work.Git("push", "-q", n.url+name, "main")
		namespace := n.namespace(name)
		if users := must(storeid.Users{Store: media, Namespace: namespace}.List(x.ctx))(x); len(users) != 1 {
			x.Errorf("%s: the store lists the users %v", name, users)
		}
		if share != nil {
			share(namespace)
		}
		x.check(n.Delete(x.ctx, name))
		n.sweepLater()
		kept := len(must(media.Namespace(namespace).Stat(x.ctx, []object.ID{blob}))(x)) > 0
		if kept != (share != nil) {
			x.Errorf("%s: the blob was kept: %v", name, kept)
		}
	}
}
