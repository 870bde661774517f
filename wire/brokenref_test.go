package wire_test

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// breakRefs puts one broken ref of each kind in a directory of refs, and returns
// their names. The stray backup file holds id.
func breakRefs(git *gittest.Repo, dir, id string) (names []string) {
	for name, content := range map[string]string{
		"backup~": id + "\n", "empty": "", "garbage": "what?\n", "dangling": "ref: refs/heads/nowhere\n",
		"circle": "ref: " + dir + "circle\n", "missing": strings.Repeat("1", len(id)) + "\n",
	} {
		git.Write(dir+name, content)
		names = append(names, dir+name)
	}
	return names
}

func noError(t *testing.T, what string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

func TestServerPassesOverBrokenRefs(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	want := s.work.Git("ls-remote", s.url)
	breakRefs(s.bare, "refs/heads/", s.rev("main"))
	breakRefs(s.bare, "refs/tags/", s.rev("main"))
	for _, version := range []string{"0", "2"} {
		if got := s.work.Git("-c", "protocol.version="+version, "ls-remote", s.url); got != want {
			t.Errorf("version %s lists\n%s\nwant\n%s", version, got, want)
		}
		gittest.Clone(t, s.url, "--mirror", "-c", "protocol.version="+version).Fsck()
	}

	// A push to a broken ref is refused, and the rest of it is made.
	s.work.Git("checkout", "-q", "-b", "topic", "main~1")
	tip := s.work.Commit(map[string]string{"new": "new"})
	servedFails(t, s.work, "garbage", "push", s.url, "topic", "topic:garbage")
	if got := s.rev("topic"); got != tip {
		t.Errorf("topic is %s, want %s", got, tip)
	}

	// Even HEAD's own branch costs only itself.
	for i, content := range []string{"", strings.Repeat("1", len(tip)) + "\n"} {
		s.bare.Write("refs/heads/main", content)
		gittest.Clone(t, s.url, "--mirror").Fsck()
		s.work.Git("push", "-q", s.url, "topic:refs/heads/again"+strings.Repeat("2", i))
	}
}

func TestBrokenRefsCostOnlyThemselvesLocally(t *testing.T) {
	t.Parallel()
	ctx, s := t.Context(), newServed(t, nil, nil)
	git := gittest.Clone(t, s.url, "--mirror")
	held := git.Git("commit-tree", "-m", "only the stray file holds this", "main^{tree}")
	broken := breakRefs(git, "refs/heads/", held)
	var log bytes.Buffer
	repo, err := storage.Open(ctx, git.Dir, &storage.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	noError(t, "open", err)
	defer repo.Close()

	noError(t, "bundle", repo.CreateBundle(ctx, io.Discard, "--all"))
	var problems strings.Builder
	for p, err := range repo.Fsck(ctx, nil) {
		noError(t, "fsck", err)
		problems.WriteString(p.String() + "\n")
	}
	for _, name := range broken {
		if !strings.Contains(problems.String(), name) {
			t.Errorf("fsck does not name %s:\n%s", name, &problems)
		}
		if !strings.Contains(log.String(), "ref="+name) {
			t.Errorf("no warning names %s:\n%s", name, &log)
		}
	}
	tip := s.work.Commit(map[string]string{"new": "new"})
	s.work.Git("push", "-q", s.url, "HEAD:refs/heads/topic")
	_, err = wire.Fetch(ctx, repo, "origin", nil)
	noError(t, "fetch", err)
	if got := git.Git("rev-parse", "topic"); got != tip {
		t.Errorf("fetched %s, want %s", got, tip)
	}
	_, err = wire.Push(ctx, repo, s.url, &wire.PushOptions{Refspecs: []string{"refs/heads/*:refs/heads/copy/*"}})
	noError(t, "push", err)
	fork, err := repo.Fork(ctx, filepath.Join(t.TempDir(), "fork.git"), nil)
	noError(t, "fork", err)
	noError(t, "close the fork", fork.Close())

	// Gc may refuse to run. Either way it must spare the stray file's commit.
	for _, mended := range []string{"empty", "missing"} {
		noError(t, "remove", os.Remove(git.Path("refs/heads/"+mended)))
		stats, err := repo.GC(ctx, &storage.GCOptions{Prune: "now"})
		if err == nil && stats.NotPruned == nil {
			t.Error("gc did not say why it pruned nothing")
		}
		git.Git("cat-file", "-e", held)
	}
}

func TestFirstBranchBecomesHeadAfterATagOnlyPush(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	gittest.At(t, s.root).Git("init", "-q", "--bare", "-b", "main", "chosen.git")
	for name, want := range map[string]string{"created.git": "refs/heads/trunk", "chosen.git": "refs/heads/main"} {
		for _, spec := range []string{"v1", "main:refs/heads/trunk", "main:refs/heads/master"} {
			s.work.Git("push", "-q", s.base+"/"+name, spec)
		}
		repo := gittest.At(t, filepath.Join(s.root, name))
		if got := repo.Git("symbolic-ref", "HEAD"); got != want {
			t.Errorf("%s: HEAD names %s, want %s", name, got, want)
		}
		if config := repo.Git("config", "--list", "--local"); strings.Contains(config, "provisionalhead") {
			t.Errorf("%s: the config still has\n%s", name, config)
		}
	}
}

func TestCloneAndFetchWhereCaseIsIgnored(t *testing.T) {
	t.Parallel()
	s, dir := newServed(t, nil, nil), filepath.Join(t.TempDir(), "clone.git")
	s.bare.Git("pack-refs", "--all")
	s.bare.Git("branch", "Fix", "main~2")
	s.bare.Git("pack-refs", "--all") // In case this machine ignores case itself.
	s.bare.Git("branch", "fix", "main~3")
	ctx := t.Context()
	repo, err := wire.Clone(ctx, s.url, dir, &wire.CloneOptions{Mirror: true, Storage: *vfs.On(vfstest.FoldCase{FS: vfs.OS{}}, &storage.Options{})})
	noError(t, "clone", err)
	defer repo.Close()
	for _, move := range [][2]string{{"Fix", "main~1"}, {"fix", "main"}, {"Fix", "main"}} {
		s.bare.Git("pack-refs", "--all")
		s.bare.Git("branch", "-f", move[0], move[1])
		_, err = wire.Fetch(ctx, repo, "origin", nil)
		noError(t, "fetch", err)
		if got, want := gittest.At(t, dir).Refs(), s.bare.Refs(); got != want {
			t.Fatalf("got\n%s\nwant\n%s", got, want)
		}
	}
}
