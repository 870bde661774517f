package main

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// committer commits to a branch of its own and pushes it, again and again.
type committer struct {
	*gittest.Repo
	branch       string
	acknowledged string
	commits      int
}

func (p *committer) push(url string) error {
	p.commits++
	content := fmt.Sprint(p.branch, p.commits)
	id := p.Commit(map[string]string{".gitattributes": "*.psd odb=media\n", p.branch + ".psd": content, "text": content + "\n"})
	_, err := p.Try(nil, "push", "-q", "--atomic", url, "HEAD:refs/heads/"+p.branch, "HEAD:refs/heads/copy/"+p.branch)
	if err == nil {
		p.acknowledged = id
	}
	return err
}

// The server dies amid pushes, routed puts, clones and gc, and is started again.
func TestServeSurvivesKill(t *testing.T) {
	t.Parallel()
	home, random := gittest.At(t, t.TempDir()), rand.New(rand.NewPCG(1, 2))
	keel(t, home.Dir, "", "init", "--bare", "repos/r.git")
	served := gittest.At(t, home.Path("repos/r.git"))
	served.Git("config", "gc.autoPackLimit", "2")
	start := func() (*exec.Cmd, string) {
		cmd, urls, _ := startServe(t, home.Dir, "--allow-push", "--odb=media=pebble:media", "repos")
		return cmd, urls["http"] + "r.git"
	}
	committers := []*committer{{Repo: gittest.Init(t), branch: "main"}, {Repo: gittest.Init(t), branch: "b"}, {Repo: gittest.Init(t), branch: "c"}}
	for range 5 {
		server, url := start()
		var started, load sync.WaitGroup
		for _, p := range committers {
			started.Add(1)
			load.Go(func() {
				err := p.push(url)
				if started.Done(); err != nil {
					t.Errorf("the first push after a start: %v", err)
				}
				for err == nil {
					err = p.push(url)
				}
			})
		}
		load.Go(func() {
			for err := error(nil); err == nil; {
				_, err = home.Try(nil, "clone", "-q", "--bare", url, t.TempDir())
			}
		})
		started.Wait()
		time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond)
		_ = server.Process.Kill()
		_, _ = server.Process.Wait()
		load.Wait()
		for _, p := range committers {
			for _, branch := range []string{p.branch, "copy/" + p.branch} {
				p.Git("merge-base", "--is-ancestor", p.acknowledged, served.Git("rev-parse", branch))
			}
		}
		keel(t, served.Dir, "", "fsck")
	}
	_, url := start()
	gittest.Clone(t, url, "--bare").Fsck()
}

// hold starts a command, gives it some input, and waits for a line of its output.
func hold(t *testing.T, cmd *exec.Cmd, input, output string) (stdin io.WriteCloser) {
	t.Helper()
	stdin, _ = cmd.StdinPipe()
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	_, _ = io.WriteString(stdin, input)
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if strings.Contains(lines.Text(), output) {
			return stdin
		}
	}
	t.Fatalf("%q never said %q", cmd.Args, output)
	return nil
}

func TestOnlyTheLivingHoldLocks(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	git := work.Bare()
	found := func(pattern string) bool {
		names, _ := filepath.Glob(git.Path(pattern))
		return len(names) > 0
	}
	const lock, quarantine = "refs/heads/side.lock", "objects/tmp_objdir-*/tmp_pack_*"
	prepare, update := "start\nupdate refs/heads/side main~1\nprepare\n", "update refs/heads/side main\n"

	living := git.Command("update-ref", "--stdin")
	input := hold(t, living, prepare, "prepare: ok")
	keelFails(t, git.Dir, update, "side.lock", "update-ref", "--stdin")
	_, _ = io.WriteString(input, "commit\n")
	if _ = input.Close(); living.Wait() != nil || git.Git("rev-parse", "side") != git.Git("rev-parse", "main~1") {
		t.Error("git's transaction was disturbed")
	}

	updater, receiver := keelCommand(t, git.Dir, "update-ref", "--stdin"), keelCommand(t, git.Dir, "receive-pack", ".")
	hold(t, updater, prepare, "prepare: ok")
	command := fmt.Sprintf("%040d %040d refs/heads/new\x00report-status", 0, 1)
	hold(t, receiver, fmt.Sprintf("%04x%s0000PACK\x00\x00\x00\x02\x00\x00\x00\x01", 4+len(command), command), "refs/")
	for !found(quarantine) {
		time.Sleep(time.Millisecond)
	}
	if keel(t, git.Dir, "", "-c", "gc.packRefs=false", "gc"); !found(lock) || !found(quarantine) {
		t.Error("gc took the lock or the quarantine of a living process")
	}
	for _, cmd := range []*exec.Cmd{updater, receiver} {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	keel(t, git.Dir, update, "update-ref", "--stdin")
	work.Commit(map[string]string{"a.txt": "new"})
	if keel(t, work.Dir, "", "push", git.Dir, "main"); found(lock) || found(quarantine) {
		t.Error("the lock or the quarantine of a dead process is still there")
	}
	git.Fsck()
}
