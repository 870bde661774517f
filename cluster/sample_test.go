package cluster_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/internal/testing/sample"
)

// writeSample saves the database, the bucket and a node's cache. They hold a
// repository that has had a gc and then a commit, and has an external blob.
func writeSample(x *fixture, dir string) {
	work := gittest.Init(x)
	work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "external"})
	work.Git("tag", "-m", "First", "v1")
	n := x.node(cluster.Options{ODBs: x.media()})
	x.check(n.Import(x.ctx, "app", work.Dir))
	x.commit(n.open("app"), "", "file", "later")
	x.check(os.CopyFS(filepath.Join(dir, "bucket"), os.DirFS(filepath.Join(x.s3.Dir, s3test.Bucket, x.prefix))))

	cache := x.TempDir()
	x.node(cluster.Options{CacheDir: cache}).clone("app")
	x.check(os.CopyFS(filepath.Join(dir, "cache", "gitkeel-files"), os.DirFS(filepath.Join(cache, "gitkeel-files"))))

	schema := x.sql("SELECT current_schema()")
	dump := must(exec.Command(gittest.Need(x, "pg_dump"), "--inserts", "--no-owner", "--schema="+schema, x.pg.URL()).Output())(x)
	dump = regexp.MustCompile(`(?m)^(--|\\|SET |SELECT |CREATE SCHEMA ).*\n|`+schema+`\.`).ReplaceAll(dump, nil)
	x.check(os.WriteFile(filepath.Join(dir, "database.sql"), dump, 0o666))
}

// The sample names its bucket and prefix, so this test must keep its name.
func testVersion1(x *fixture) {
	dir := sample.Open(x.T, "v1", func(dir string) { writeSample(x, dir) })
	x.sql(string(must(os.ReadFile(filepath.Join(dir, "database.sql")))(x)))
	x.check(os.CopyFS(filepath.Join(x.s3.Dir, s3test.Bucket, x.prefix), os.DirFS(filepath.Join(dir, "bucket"))))

	warm := x.node(cluster.Options{CacheDir: filepath.Join(dir, "cache")})
	x.equal(x.readFile(warm.open("app"), "file"), "later")
	if requests := warm.bucket.Take(); len(requests) > 0 {
		x.Errorf("with the sample's cache, a read made the requests %v", requests)
	}
	x.equal(x.sql("SELECT count(*) FROM gitkeel_stores WHERE adopted"), "1")
	x.commit(warm.open("app"), "", "new", "now")
	warm.sweepLater()

	clone := x.node(cluster.Options{}).clone("app")
	for rev, want := range map[string]string{"v1:a.bin": "external", "HEAD:file": "later", "HEAD:new": "now"} {
		x.equal(clone.Git("cat-file", "blob", rev), want)
	}
}
