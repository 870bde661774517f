package cluster_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func (x *fixture) wantSaying(err error, texts ...string) {
	x.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			x.Errorf("got %v, want an error that says %q", err, text)
		}
	}
}

// threePacks makes a repository with three commits, each in a pack of its own.
func (n *node) threePacks(name string) *storage.Repository {
	n.x.check(n.Create(n.x.ctx, &wire.Request{Repo: name}, nil))
	repo := n.open(name)
	for i := range 3 {
		n.x.commit(repo, "", "file", fmt.Sprint(name, i))
	}
	return repo
}

// S3 confirms the upload of gc's pack, and has lost it a moment later.
func testGCKeepsOldPacks(x *fixture) {
	n := x.node(cluster.Options{NoGC: true})
	for name, lose := range map[string]func(string) error{
		"missing": os.Remove,
		"short":   func(path string) error { return os.Truncate(path, 10) },
	} {
		repo := n.threePacks(name)
		var lost atomic.Bool
		n.bucket.Intercept(func(r *http.Request, answered bool) {
			if answered && r.Method == http.MethodHead && strings.HasSuffix(r.URL.Path, ".pack") && !lost.Swap(true) {
				if err := lose(filepath.Join(x.s3.Dir, r.URL.Path)); err != nil {
					x.Error(err)
				}
			}
		})
		_, err := repo.GC(x.ctx, &storage.GCOptions{Full: true})
		x.wantSaying(err, "keeping the old packs", ".pack")
		for range 2 {
			n.sweepLater()
			x.equal(x.node(cluster.Options{}).clone(name).Git("rev-list", "--count", "main"), "3")
			must(n.open(name).GC(x.ctx, &storage.GCOptions{Full: true}))(x)
		}
	}
}

// S3 loses gc's pack during the grace period of those that it replaced.
func testSweepKeepsLastCopy(x *fixture) {
	n := x.node(cluster.Options{NoGC: true})
	for _, name := range []string{"damaged", "sound"} {
		must(n.threePacks(name).GC(x.ctx, &storage.GCOptions{Full: true}))(x)
	}
	key := x.sql("SELECT key FROM gitkeel_files f JOIN gitkeel_repos r ON r.id = repo WHERE r.name = 'damaged.git' AND f.name LIKE '%.pack'")
	path, aside := filepath.Join(x.s3.Dir, s3test.Bucket, x.prefix, key), filepath.Join(x.TempDir(), "pack")
	x.check(os.Rename(path, aside))

	x.sql("UPDATE gitkeel_garbage SET expires = now()")
	swept, err := n.Sweep(x.ctx)
	x.wantSaying(err, "keeping 3 expired keys", key)
	if left := must(os.ReadDir(filepath.Dir(path)))(x); swept != 3 || len(left) != 3 {
		x.Errorf("swept %d keys and left %v, want three of each", swept, left)
	}

	x.check(os.Rename(aside, path))
	if swept := n.sweepLater(); swept != 3 {
		x.Errorf("with the pack back, swept %d keys", swept)
	}
}
