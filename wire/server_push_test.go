package wire_test

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire"
)

func TestServerCreatesOnFirstPush(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"sha1", "sha256"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			s := newServed(t, nil, nil, "--object-format="+format)
			s.work.Commit(map[string]string{"big": string(gittest.Noise(1, 1_200_000))}) // Git probes, then sends chunks.
			s.work.Git("branch", "-m", "main", "master")
			for name, url := range map[string]string{"a/b.git": s.base + "/a/b", "c.git": strings.Replace(s.gitURL, "r.git", "c.git", 1)} {
				s.work.Git("push", "-q", "--dry-run", "--mirror", url)
				if s.exists(name) {
					t.Fatal("a dry run created", name)
				}
				s.work.Git("push", "-q", "--mirror", url)
				created := gittest.At(t, s.root+"/"+name)
				servedSame(t, created, s.work)
				created.Fsck()
			}
		})
	}
}

func TestServerJudgesPushesAsGitDoes(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	for _, c := range []struct{ settings, push string }{
		{"", "main :side +main~3:refs/heads/old v1:refs/tags/again"},
		{"", ":main main:refs/heads/side/below"},
		{"receive.denyDeleteCurrent=warn", ":main"},
		{"receive.denyDeletes=true", ":side :v1"},
		{"receive.denyNonFastForwards=true", "main +side~1:side +v1:refs/tags/v5"},
		{"receive.denyNonFastForwards=true", "--atomic main +side~1:side"},
		{"receive.hideRefs=refs/pull", "main main:refs/pull/1/head"},
		{"core.bare=false", "main main:side"},
		{"core.bare=false receive.denyCurrentBranch=ignore", "main"},
		{"", "main:refs/top"},
	} {
		t.Run(c.settings+" "+c.push, func(t *testing.T) {
			t.Parallel()
			s := newServed(t, nil, nil)
			stock, url := s.work.Bare(), s.url
			if strings.Contains(c.settings, "core.bare") {
				s.work.Git("clone", "-q", ".", s.root+"/w")
				s.bare, stock, url = gittest.At(t, s.root+"/w"), gittest.Clone(t, s.work.Dir), s.base+"/w"
			}
			for setting := range strings.FieldsSeq(c.settings) {
				s.config(setting)
				key, value, _ := strings.Cut(setting, "=")
				stock.Git("config", key, value)
			}
			s.work.Commit(map[string]string{"a.txt": s.work.Git("show", "main:a.txt") + "thin\n"})
			push := func(url string) string {
				out, _ := s.work.Try(nil, slices.Concat([]string{"push", "--porcelain", url}, strings.Fields(c.push))...)
				results := strings.Split(strings.TrimPrefix(string(out), "To "+url), "\n")
				// Where git says only that it failed, the server says why.
				return strings.Join(slices.DeleteFunc(results, func(l string) bool { return strings.HasPrefix(l, "!") && strings.Contains(l, "below") }), "\n")
			}
			if got, want := push(url), push(stock.Dir); got != want {
				t.Errorf("got%s\nwant%s", got, want)
			}
			if got, want := s.bare.Refs(), stock.Refs(); got != want {
				t.Errorf("got\n%s\nwant\n%s", got, want)
			}
			s.bare.Fsck()
		})
	}
}

func TestServerRefusedPushesLeaveNothing(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	refs, objects := s.bare.Refs(), s.bare.Objects()
	main, zero := s.rev("main"), strings.Repeat("0", 40)
	tip := s.work.Commit(map[string]string{"new": "new\n"})
	whole := string(s.work.Pipe([]byte("main\n^main~\n"), "pack-objects", "-q", "--revs", "--stdout"))
	commitOnly := string(s.work.Pipe([]byte(tip+"\n"), "pack-objects", "-q", "--stdout"))
	push := func(old, id, ref, pack string) string {
		return s.post("receive-pack", servedPackets(old+" "+id+" "+ref+"\x00report-status", "0000")+pack)
	}
	servedContains(t, push(s.rev("side"), tip, "refs/heads/main", whole), "unpack ok", "ng refs/heads/main stale old value")
	servedContains(t, push(main, tip, "refs/heads/main", commitOnly), "ng refs/heads/main missing necessary objects: "+s.work.Git("rev-parse", "main^{tree}"))
	servedContains(t, push(main, tip, "refs/heads/main", whole[:len(whole)-1]+"?"), "checksum", "ng refs/heads/main unpacker error")
	servedContains(t, push(main, tip, "refs/heads/main", whole[:40]), "ng refs/heads/main unpacker error")
	servedContains(t, push(zero, s.rev("main:link"), "refs/heads/blob", whole), "ng refs/heads/blob a branch must point at a commit")
	for _, name := range []string{"HEAD", "config", "refs/heads/../../x", "refs/heads/a.lock"} {
		servedContains(t, push(zero, tip, name, whole), "ng "+name+" funny refname")
	}

	odd := s.work.Literally("commit", "tree "+s.rev("main^{tree}")+"\nauthor nobody\ncommitter nobody\n\n")
	s.config("transfer.fsckObjects=true")
	servedFails(t, s.work, odd, "push", s.url, odd+":refs/heads/odd")
	s.work.Commit(map[string]string{"big": string(gittest.Noise(1, 2_000_000))})
	s.config("receive.maxInputSize=100k")
	servedFails(t, s.work, "over the limit receive.maxInputSize", "push", s.url, "main")

	if s.bare.Refs() != refs || !slices.Equal(s.bare.Objects(), objects) {
		t.Error("the repository changed")
	}
}

func TestServerTakesPushesFromShallowClones(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	shallow := gittest.Clone(t, s.url, "--depth=2")
	shallow.Commit(map[string]string{"new": "new\n"})
	shallow.Git("push", "-q")
	if s.exists("r.git/shallow") {
		t.Error("a repository with all the history became shallow")
	}
	servedFails(t, shallow, "shallow update not allowed", "push", s.base+"/new.git", "main")
	created := gittest.At(t, s.root+"/new.git")
	created.Git("config", "receive.shallowUpdate", "true")
	shallow.Git("push", "-q", s.base+"/new.git", "main")
	if got, want := created.Git("rev-list", "main"), shallow.Git("rev-list", "main"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	created.Fsck()
}

func TestServerTakesASymbolicRefWithItsTarget(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	s.bare.Git("symbolic-ref", "refs/heads/alias", "refs/heads/side")
	servedFails(t, s.work, "inconsistent aliased update", "push", s.url, "main~:alias", "main~2:side")
	s.work.Git("push", "-q", s.url, "main:alias", "main:side")
	if s.rev("side") != s.rev("main") || s.bare.Git("symbolic-ref", "refs/heads/alias") != "refs/heads/side" {
		t.Error(s.bare.Refs())
	}
}

func TestServerHooks(t *testing.T) {
	t.Parallel()
	var dir atomic.Pointer[wire.Dir]
	s := newServed(t, &wire.Server{
		BeforePush: func(ctx context.Context, push *wire.IncomingPush) error {
			if slices.Contains(push.Options, "refuse") {
				return errors.New("closed\ntoday")
			}
			if slices.Contains(push.Options, "panic") {
				panic("secret")
			}
			for _, c := range push.Commands {
				commit, err := push.Repo.ReadCommit(ctx, c.New)
				if err != nil {
					return err
				}
				repo, release, err := dir.Load().Open(ctx, push.Request)
				if err != nil {
					return err
				}
				_, err = repo.Stat(ctx, c.New)
				release()
				fmt.Fprintf(push.Messages, "saw %q, quarantined %v\n", commit.Message, errors.Is(err, object.ErrNotFound))
				if c.Name == "refs/heads/main" {
					c.Err = errors.New("main is protected")
				}
			}
			return nil
		},
		AfterPush: func(ctx context.Context, push *wire.IncomingPush) {
			for _, c := range push.Commands {
				ref, _ := push.Repo.Ref(ctx, c.Name)
				fmt.Fprintf(push.Messages, "after %s: moved %v, %v\n", c.Name, ref.ID == c.New, c.Err)
			}
		},
	}, nil)
	dir.Store(s.dir)
	refs, objects := s.bare.Refs(), s.bare.Objects()
	s.work.Commit(map[string]string{"new": "new\n"})
	servedFails(t, s.work, "(closed today)", "push", "-o", "refuse", s.url, "main:side")
	servedFails(t, s.work, "internal error", "push", "-o", "panic", s.gitURL, "main:side")
	servedFails(t, s.work, "(atomic push failure)", "push", "--atomic", s.url, "main", "main:side")
	if s.bare.Refs() != refs || !slices.Equal(s.bare.Objects(), objects) {
		t.Error("a refused push changed the repository")
	}
	out, _ := servedRun(s.work, "push", s.url, "main", "main:side")
	servedContains(t, out, `remote: saw "change\n", quarantined true`, "(main is protected)",
		"after refs/heads/main: moved false, main is protected", "after refs/heads/side: moved true, <nil>")
	s.await(3, func(r wire.Record) bool { return r.Command == "push" && r.Objects >= 3 && r.Err == nil })
}

// Both libraries speak dialects that git does not.
func TestServerWithOtherClients(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	for library, script := range map[string]string{
		"dulwich": `
from dulwich import porcelain as p
if step == "clone": p.clone(url, path, bare=True)
if step == "fetch": p.fetch(path, url)
if step == "push": p.push(path, url, b"refs/heads/own")`,
		"pygit2": `
if step == "clone": pygit2.clone_repository(url, path, bare=True)
if step == "fetch": pygit2.Repository(path).remotes["origin"].fetch()
if step == "push": pygit2.Repository(path).remotes["origin"].push(["refs/heads/own"])`,
	} {
		t.Run(library, func(t *testing.T) {
			t.Parallel()
			python := servedPython(t, library)
			s := newServed(t, nil, nil)
			for i, url := range []string{s.url, s.gitURL} {
				clone := gittest.At(t, t.TempDir()+"/clone.git")
				run := func(step string) { python("step, url, path = sys.argv[1:]"+script, step, url, clone.Dir) }
				run("clone")
				tip := s.work.Commit(map[string]string{"a.txt": s.work.Git("show", "main:a.txt") + "more\n"})
				s.work.Git("push", "-q", s.bare.Dir, "main")
				run("fetch")
				own := clone.Git("commit-tree", "-p", tip, "-m", fmt.Sprint(i), tip+"^{tree}")
				clone.Git("update-ref", "refs/heads/own", own)
				run("push")
				if got := s.rev("own"); got != own {
					t.Errorf("the push over %s left %s, want %s", url, got, own)
				}
				url = strings.Replace(url, "r.git", fmt.Sprint(i, ".git"), 1)
				clone.Git("config", "remote.origin.url", url)
				run("push")
				gittest.At(t, fmt.Sprint(s.root, "/", i, ".git")).Git("rev-list", "--objects", own)
				clone.Fsck()
				s.bare.Git("branch", "-D", "own")
			}
		})
	}
}

// servedPython returns a function that runs a script with a library imported.
func servedPython(t *testing.T, library string) func(script string, args ...string) {
	// A distribution's libraries are for its own Python, which may not be first in PATH.
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(python, "-c", "import importlib.util as u; assert u.find_spec('"+library+"')").Run() != nil {
			continue
		}
		return func(script string, args ...string) {
			t.Helper()
			cmd := exec.CommandContext(t.Context(), python, append([]string{"-c", "import sys, " + library + "\n" + script}, args...)...)
			cmd.Env = gittest.Env()
			if out, err := cmd.CombinedOutput(); err != nil {
				t.Fatalf("%s %v: %v\n%s", library, args, err, out)
			}
		}
	}
	gittest.Lacking(t, library)
	return nil
}
