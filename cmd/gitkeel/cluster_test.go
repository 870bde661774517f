package main

import (
	"bufio"
	"fmt"
	"io/fs"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/pgtest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
)

// testCluster is PostgreSQL, S3 and three node processes.
type testCluster struct {
	pg    *pgtest.Server
	s3    *s3test.Server
	nodes []*testNode
}

type testNode struct {
	*exec.Cmd
	url, cache string
}

func TestCluster(t *testing.T) {
	c := &testCluster{pg: pgtest.Start(t), s3: s3test.Start(t)}
	c.s3.Setenv(t)
	for range 3 {
		c.nodes = append(c.nodes, c.startNode(t, c.pg.URL(), c.s3.Endpoint(), t.TempDir()))
	}
	t.Run("Commands", c.testCommands)
	t.Run("Race", c.testRace)
	t.Run("Linearizable", c.testLinearizable)
	t.Run("Kill", c.testKill)
	t.Run("Outages", c.testOutages)

	// After all that, a sweep leaves S3 with the files that the database lists.
	pgtest.Exec(t, c.pg.URL(), "UPDATE gitkeel_garbage SET expires = now(); UPDATE gitkeel_repos SET expires = now() WHERE name IS NULL")
	c.run(t, "gc")
	var keys []string
	root := filepath.Join(c.s3.Dir, s3test.Bucket, "packs")
	err := filepath.WalkDir(root, func(name string, e fs.DirEntry, err error) error {
		if err == nil && e.Name() == "records" {
			return fs.SkipDir // It has the bucket's id.
		}
		if err == nil && !e.IsDir() {
			keys = append(keys, filepath.ToSlash(name[len(root)+1:]))
		}
		return err
	})
	slices.Sort(keys)
	if want := pgtest.Exec(t, c.pg.URL(), "SELECT string_agg(key, ' ' ORDER BY key) FROM gitkeel_files WHERE key <> ''"); err != nil || strings.Join(keys, " ") != want {
		t.Errorf("S3 has %d keys, and the database lists %d: %v", len(keys), len(strings.Fields(want)), err)
	}
}

func (c *testCluster) startNode(t *testing.T, postgres, s3, cache string) *testNode {
	t.Helper()
	cmd := keelCommand(t, ".", "-c", "gc.autoPackLimit=12", "serve", "--listen=127.0.0.1:0", "--allow-push", "--create", "--cache-size=64m",
		"--postgres", postgres, "--packs", c.s3.URL("packs"), "--odb", "media="+c.s3.URL("media"), cache)
	var log strings.Builder
	cmd.Env, cmd.Stderr = append(cmd.Env, "AWS_ENDPOINT_URL="+s3), &log
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() || strings.Contains(log.String(), "DATA RACE") {
			t.Errorf("a node said: %s", &log)
		}
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		t.Fatalf("the node did not start: %v", err)
	}
	return &testNode{cmd, strings.TrimSpace(strings.TrimPrefix(line, "Serving the cluster at ")), cache}
}

func (c *testCluster) args(args ...string) []string {
	return slices.Concat([]string{"cluster"}, args, []string{"--postgres", c.pg.URL(), "--packs", c.s3.URL("packs")})
}

func (c *testCluster) run(t *testing.T, args ...string) string {
	t.Helper()
	return keel(t, ".", "", c.args(args...)...)
}

// mirror has git clone a repository from a node, and check it.
func (n *testNode) mirror(t *testing.T, name string) *gittest.Repo {
	t.Helper()
	clone := gittest.Clone(t, n.url+name, "--mirror")
	clone.Fsck()
	return clone
}

func (c *testCluster) testCommands(t *testing.T) {
	work, out := gittest.History(t), gittest.At(t, filepath.Join(t.TempDir(), "out.git"))
	c.run(t, "import", "team/old", work.Dir)
	c.run(t, "rename", "team/old", "team/app")
	c.run(t, "create", "-b", "trunk", "--object-format=sha256", "team/empty")
	c.run(t, "config", "team/app", "receive.denyDeletes", "true")
	if got := c.run(t, "list", "team/") + c.run(t, "config", "team/app", "receive.denyDeletes"); got != "team/app.git\nteam/empty.git\ntrue\n" {
		t.Errorf("got %q", got)
	}
	for i, n := range c.nodes {
		work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": fmt.Sprint("external ", i)})
		work.Git("push", "-q", n.url+"team/app.git", "main")
		if got := c.nodes[(i+1)%3].mirror(t, "team/app").Refs(); got != work.Refs() {
			t.Errorf("after a push to node %d, the next has %s", i, got)
		}
	}
	_, err := work.Try(nil, "push", c.nodes[0].url+"team/app", ":side")
	errtest.Says(t, err, "deletion prohibited")
	c.run(t, "gc", "--prune=now", "team/app")
	c.run(t, "export", "team/app", out.Dir)
	if out.Fsck(); out.Refs() != work.Refs() {
		t.Errorf("the export has %s", out.Refs())
	}
	c.run(t, "delete", "team/app")
	keelFails(t, ".", "", "not a git repository", c.args("delete", "team/app")...)
	keelFails(t, ".", "", "needs --postgres and --packs", "serve", "--presign", t.TempDir())
	keelFails(t, ".", "", "s3:// URL", c.args("create", "--odb=media=dir:here", "local")...)
}
