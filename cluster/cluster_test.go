package cluster_test

import (
	"context"
	"errors"
	"io/fs"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/pgtest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func TestCluster(t *testing.T) {
	vfstest.NeedRoom(t)
	pg, s3, history := pgtest.Start(t), s3test.Start(t), gittest.History(t)
	for name, test := range map[string]func(*fixture){
		"Grace":  testGrace,
		"Writes": testWrites, "Names": testNames, "Transfer": testTransfer, "Shallow": testShallow, "Links": testLinks,
		"Costs": testCosts, "LargePack": testLargePack, "Cache": testCache, "ColdOutage": testColdOutage,
		"PruneUnderPush": testPruneUnderPush, "PushUnderPrune": testPushUnderPrune, "BackgroundGC": testBackgroundGC, "Churn": testChurn,
		"PruneWithinPush": testPruneWithinPush, "Version1": testVersion1, "OutageEnds": testOutageEnds,
		"RelativeODB": testRelativeODB, "ODBOutage": testODBOutage, "TagOnlyFirstPush": testTagOnlyFirstPush,
		"SmallDisk": testSmallDisk, "FullDisk": testFullDisk, "IdleDescriptors": testIdleDescriptors,
		"GCKeepsOldPacks": testGCKeepsOldPacks, "SweepKeepsLastCopy": testSweepKeepsLastCopy,
		"EmptiedBucket": testEmptiedBucket, "EmptiedODB": testEmptiedODB, "Adoption": testAdoption, "Health": testHealth,
		"NamespaceIsKept": testNamespaceIsKept, "SharedNamespace": testSharedNamespace,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(&fixture{t, t.Context(), pg, s3, pg.Schema(t), name, history})
		})
	}
}

// fixture is an empty cluster.
type fixture struct {
	*testing.T
	ctx      context.Context
	pg       *pgtest.Server
	s3       *s3test.Server
	postgres string
	prefix   string
	history  *gittest.Repo // Not to be changed.
}

// node is a Cluster behind a server that takes any push.
type node struct {
	*cluster.Cluster
	x      *fixture
	url    string
	db     *pgtest.Proxy
	bucket *s3test.Proxy
}

// node starts one. Its server may be changed only by setUp, before it serves.
func (x *fixture) node(opts cluster.Options, setUp ...func(*wire.Server)) *node {
	n := &node{x: x, db: x.pg.Proxy(x.T, x.postgres), bucket: x.s3.Proxy(x.T)}
	opts.S3 = &s3odb.Options{Endpoint: n.bucket.Endpoint, Region: s3test.Region, AccessKey: s3test.AccessKey, SecretKey: s3test.SecretKey}
	n.Cluster = must(cluster.Open(x.ctx, n.db.URL, x.s3.URL(x.prefix), &opts))(x)
	server := &wire.Server{
		Repos: n, Create: n.Create, Links: n.Links(), Bundles: true,
		Authorize: func(context.Context, *wire.Request) error { return nil },
	}
	for _, change := range setUp {
		change(server)
	}
	web := httptest.NewServer(server)
	x.Cleanup(func() {
		web.Close()
		x.check(n.Close())
	})
	n.url = web.URL + "/"
	n.bucket.Take()
	return n
}

func (x *fixture) media() []cluster.ODB {
	return []cluster.ODB{{Name: "media", URL: x.s3.URL(x.prefix + "/media")}}
}

func (n *node) open(name string) *storage.Repository {
	n.x.Helper()
	repo, release, err := n.Open(n.x.ctx, &wire.Request{Repo: name})
	n.x.check(err)
	n.x.Cleanup(release)
	return repo
}

// clone has git clone all of a repository, and check it.
func (n *node) clone(name string) *gittest.Repo {
	n.x.Helper()
	clone := gittest.Clone(n.x, n.url+name, "--mirror")
	clone.Fsck()
	return clone
}

func (x *fixture) check(err error) {
	x.Helper()
	if err != nil {
		x.Fatal(err)
	}
}

func (x *fixture) wantError(err, want error) {
	x.Helper()
	if !errors.Is(err, want) {
		x.Errorf("got %v, want %v", err, want)
	}
}

func (x *fixture) equal(got, want string) {
	x.Helper()
	if got != want {
		x.Errorf("got %.300q, want %.300q", got, want)
	}
}

func (x *fixture) eventually(what string, done func() bool) {
	x.Helper()
	for start := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			x.Fatal("still waiting for " + what)
		}
	}
}

func (x *fixture) sql(statement string) string { return pgtest.Exec(x, x.postgres, statement) }

// sweepLater sweeps as if the grace period had passed.
func (n *node) sweepLater() int {
	n.x.sql("UPDATE gitkeel_garbage SET expires = now(); UPDATE gitkeel_repos SET expires = now() WHERE name IS NULL")
	return must(n.Sweep(n.x.ctx))(n.x)
}

// keys lists the files of the cluster's keys, apart from the stores' own records.
func (x *fixture) keys() []string {
	names, _ := x.filesIn(filepath.Join(x.s3.Dir, s3test.Bucket, x.prefix))
	return slices.DeleteFunc(names, func(name string) bool { return strings.Contains(filepath.ToSlash(name), "/v1/records/") })
}

func (x *fixture) filesIn(dir string) (names []string, size int64) {
	x.check(filepath.WalkDir(dir, func(name string, e fs.DirEntry, err error) error {
		if info, err := os.Stat(name); err == nil && !e.IsDir() {
			names, size = append(names, name), size+info.Size()
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}))
	return names, size
}

func (x *fixture) commit(repo *storage.Repository, branch, path, content string) object.ID {
	x.Helper()
	return must(repo.Commit(x.ctx, request(branch, path, content)))(x)
}

func request(branch, path, content string) *storage.CommitRequest {
	return &storage.CommitRequest{
		Branch: branch, Message: "Change " + path, Author: object.Signature{Name: "A", Email: "a@example.test"},
		Changes: []storage.Change{{Path: path, Content: strings.NewReader(content)}},
	}
}

func (x *fixture) readFile(repo *storage.Repository, path string) string {
	x.Helper()
	return string(must(fs.ReadFile(must(repo.FS(x.ctx, "HEAD"))(x), path))(x))
}

func must[T any](value T, err error) func(*fixture) T {
	return func(x *fixture) T {
		x.Helper()
		x.check(err)
		return value
	}
}
