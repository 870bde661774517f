package wire_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func TestClientRefspecsAgreeWithGit(t *testing.T) {
	gittest.Heavy(t)
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t)
		h.bare.Git("tag", "light", "side~2")
		h.bare.Git("-c", "advice.nestedTag=false", "tag", "-m", "x", "nested", "v5")
		h.bare.Git("update-ref", "refs/changes/1/head", "main~3")
		for _, specs := range [][]string{
			{"side:topic"},
			{"side"},
			{"refs/heads/*:refs/remotes/up/*", "^refs/heads/ma*"},
			{"refs/changes/*/head:refs/pr/*", "v5:tags/five"},
			{h.bare.Git("rev-parse", "side") + ":refs/by/id"},
		} {
			ours, theirs := gittest.Init(t, "--bare"), gittest.Init(t, "--bare")
			theirs.Git(append([]string{"fetch", "-q", h.bare.Dir}, specs...)...)
			if _, err := wire.Fetch(t.Context(), clientOpen(t, ours, nil), h.url, &wire.FetchOptions{ConnectOptions: how, Refspecs: specs}); err != nil {
				t.Fatal(specs, err)
			}
			gitAgrees(t, ours, theirs, "for-each-ref")
			gitAgrees(t, ours, theirs, "cat-file", "--batch-check", "--batch-all-objects")
		}
	})
}

func TestClientFetchResults(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("branch", "d/e", "main")
	repo, clone := clientClone(t, h.url, nil)
	h.posts("")
	if clientFetch(t, repo, nil); len(h.posts("command=fetch")) > 0 {
		t.Error("an up-to-date clone asked for a pack")
	}

	h.advance("new", "x")
	h.bare.Git("branch", "-f", "side", "side~1")
	h.bare.Git("tag", "-f", "v1", "main")
	results, err := wire.Fetch(t.Context(), repo, "", &wire.FetchOptions{Refspecs: []string{"refs/*:refs/*"}})
	if !errors.Is(err, wire.ErrNotFastForward) {
		t.Errorf("got %v", err)
	}
	for name, want := range map[string]error{"refs/heads/main": nil, "refs/heads/side": wire.ErrNotFastForward, "refs/tags/v1": wire.ErrNotFastForward} {
		r := resultFor(t, results, name)
		if moved := idOfRev(clone, name) == r.New; !errors.Is(r.Err, want) || moved != (want == nil) {
			t.Errorf("%+v, moved: %v", r, moved)
		}
	}

	h.bare.Git("branch", "-m", "d/e", "d")
	results = clientFetch(t, repo, &wire.FetchOptions{Prune: true})
	if !resultFor(t, results, "refs/heads/side").Forced || !resultFor(t, results, "refs/heads/d/e").New.IsZero() {
		t.Errorf("got %+v", results)
	}
	isCopy(t, clone, h.bare)

	if _, err := wire.Fetch(t.Context(), repo, "", &wire.FetchOptions{Refspecs: []string{"absent"}}); !errors.Is(err, refs.ErrNotFound) {
		t.Errorf("an absent ref gave %v", err)
	}
}

func TestClientFetchIntoWorkTree(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	work := gittest.Clone(t, h.url)
	repo, before := clientOpen(t, work, nil), work.Git("rev-parse", "main")
	tip := h.advance("new", "x")
	h.bare.Git("tag", "-m", "x", "late", "side") // On old history, so the pack will not bring it.

	_, err := wire.Fetch(t.Context(), repo, "", &wire.FetchOptions{Refspecs: []string{"main:main"}, NoTags: true})
	errtest.Says(t, err, "checked out")
	clientFetch(t, repo, &wire.FetchOptions{Prune: true})
	gitSays(t, work, before+"\n"+tip+"\n"+tip, "rev-parse", "main", "origin/main", "origin/HEAD")
	gitAgrees(t, work, h.bare, "for-each-ref", "refs/tags")
	work.Fsck()
}

func TestClientCloneShapesAgreeWithGit(t *testing.T) {
	gittest.Heavy(t)
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t)
		h.bare.Git("config", "uploadpack.allowRefInWant", "true")
		h.bare.Git("update-ref", "refs/notes/x", "main~1")
		for flags, opts := range map[string]wire.CloneOptions{
			"--mirror":                        {Mirror: true},
			"--single-branch -b side":         {SingleBranch: true, Branch: "side"},
			"--depth=3 --no-single-branch":    {Depth: 3},
			"--depth=1 -b v9":                 {Depth: 1, SingleBranch: true, Branch: "v9"},
			"--shallow-since=1702700000":      {ShallowSince: time.Unix(1702700000, 0), SingleBranch: true},
			"--shallow-exclude=v33 --no-tags": {ShallowExclude: []string{"v33"}, SingleBranch: true, NoTags: true},
		} {
			opts.ConnectOptions = how
			_, ours := clientClone(t, h.url, &opts)
			// Git cannot read its own reply to a shallow want-ref.
			theirs := gittest.Clone(t, "file://"+h.bare.Dir, append(strings.Fields(flags), "--bare", "-c", "protocol.version=0",
				"--upload-pack=git -c uploadpack.allowRefInWant=false upload-pack")...)
			gitAgrees(t, ours, theirs, "log", "--all", "--format=%H %P %D")
			ours.Fsck()
		}
	})
}

func TestClientShallowFetches(t *testing.T) {
	gittest.Heavy(t)
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t)
		urls := []string{h.url, h.bare.Dir}
		if runtime.GOOS != "windows" {
			urls = append(urls, gitDaemonURL(t, h.bare))
		}
		for i, url := range urls {
			repo, ours := clientClone(t, url, &wire.CloneOptions{ConnectOptions: how, Depth: 1, SingleBranch: true})
			theirs := gittest.Clone(t, "file://"+h.bare.Dir, "--bare", "--depth=1")
			h.advance("new", fmt.Sprint(i))
			for _, step := range []struct {
				flag string
				opts wire.FetchOptions
			}{{"-q", wire.FetchOptions{}}, {"--deepen=4", wire.FetchOptions{Deepen: 4}}, {"--depth=2", wire.FetchOptions{Depth: 2}}, {"--unshallow", wire.FetchOptions{Unshallow: true}}} {
				step.opts.ConnectOptions = how
				clientFetch(t, repo, &step.opts)
				theirs.Git("fetch", step.flag, "origin", "+main:main")
				gitAgrees(t, ours, theirs, "rev-list", "--parents", "main")
			}
			gitSays(t, ours, "false", "rev-parse", "--is-shallow-repository")
			gitAgrees(t, ours, h.bare, "tag")
			ours.Fsck()
		}
	})
}

func TestClientShallowFetchOfAMergeIsAFastForward(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	repo, clone := clientClone(t, h.url, &wire.CloneOptions{Depth: 1, Branch: "side", SingleBranch: true})
	// The newer parent's line is cut, and the older one's leads to the old tip.
	step := h.bare.Git("commit-tree", "-m", "x", "-p", "side", "side^{tree}")
	grow(h.bare, "main", 1720000000, 3)
	h.bare.Git("branch", "-f", "side", h.bare.Git("commit-tree", "-m", "x", "-p", step, "-p", "main", "side^{tree}"))
	clientFetch(t, repo, &wire.FetchOptions{Refspecs: []string{"side:side"}, Depth: 3})
	gitAgrees(t, clone, h.bare, "rev-parse", "side")
}

func TestClientShallowRemote(t *testing.T) {
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t)
		full := clientOpen(t, h.work, nil)
		h.bare = gittest.Clone(t, "file://"+h.bare.Dir, "--bare", "--depth=2")
		h.serve(t, httpBackend(t, h.bare))
		_, clone := clientClone(t, h.url, &wire.CloneOptions{ConnectOptions: how})
		gitAgrees(t, clone, h.bare, "rev-list", "main")

		opts := &wire.FetchOptions{ConnectOptions: how, Refspecs: []string{"main:theirs"}}
		if _, err := wire.Fetch(t.Context(), clientOpen(t, gittest.Init(t), nil), h.url, opts); err == nil || !strings.Contains(err.Error(), "shallow") {
			t.Errorf("a fetch that would make a repository shallow gave %v", err)
		}
		h.bare.Git("update-ref", "HEAD", h.bare.Git("commit-tree", "-m", "x", "-p", "main", "main^{tree}"))
		if _, err := wire.Fetch(t.Context(), full, h.url, opts); err != nil {
			t.Fatal(err)
		}
		gitSays(t, h.work, "41", "rev-list", "--count", "theirs")
	})
}

func TestClientEmptyAndDetachedRemotes(t *testing.T) {
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := &host{bare: gittest.Init(t, "--bare", "-b", "trunk")}
		h.serve(t, httpBackend(t, h.bare))
		repo, clone := clientClone(t, h.url, &wire.CloneOptions{ConnectOptions: how, Depth: 1, SingleBranch: true})
		if !how.ProtocolV0 {
			gitSays(t, clone, "refs/heads/trunk", "symbolic-ref", "HEAD")
		}
		work := gittest.History(t)
		work.Git("push", "-q", h.bare.Dir, "side")
		clientFetch(t, repo, &wire.FetchOptions{ConnectOptions: how})
		gitAgrees(t, clone, h.bare, "for-each-ref")

		h.bare.Git("update-ref", "--no-deref", "HEAD", h.bare.Git("commit-tree", "-m", "x", "-p", "side", "side^{tree}"))
		_, clone = clientClone(t, h.url, &wire.CloneOptions{ConnectOptions: how})
		gitAgrees(t, clone, h.bare, "log", "--all", "--format=%H %D")
	})
}

// grow adds n commits to a branch, a second apart.
func grow(r *gittest.Repo, branch string, when, n int) {
	var script bytes.Buffer
	for i := range n {
		fmt.Fprintf(&script, "commit refs/heads/%s\ncommitter T <t@example.test> %d +0000\ndata 0\n", branch, when+i)
		if i == 0 {
			fmt.Fprintf(&script, "from refs/heads/%s^0\n", branch)
		}
	}
	r.Pipe(script.Bytes(), "fast-import", "--quiet")
}

func TestClientNegotiatesInFewRounds(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	h := newHost(t)
	grow(h.bare, "main", 1720000000, 500)
	diverged := h.bare.Bare()
	grow(diverged, "main", 1730000000, 3000)
	grow(h.bare, "main", 1740000000, 1)
	for name, without := range map[string][]string{"v2": nil, "v0": {}, "multi_ack": {"multi_ack_detailed", "no-done"}, "bare": {"multi_ack_detailed", "multi_ack", "side-band-64k", "side-band"}} {
		t.Run(name, func(t *testing.T) {
			h.rewrite(func(r *http.Request, reply []byte) []byte {
				for _, word := range without {
					reply = bytes.Replace(reply, []byte(word), bytes.Repeat([]byte("x"), len(word)), 1)
				}
				return reply
			})
			local := gittest.Clone(t, diverged.Dir, "--bare")
			h.posts("")
			opts := &wire.FetchOptions{Refspecs: []string{"main:theirs"}, NoTags: true}
			opts.ProtocolV0 = without != nil
			before := len(local.Objects())
			if _, err := wire.Fetch(t.Context(), clientOpen(t, local, nil), h.url, opts); err != nil {
				t.Fatal(err)
			}
			rounds := h.posts("want ")
			if len(rounds) > 2 || strings.Count(strings.Join(rounds, ""), "have ") > 100 {
				t.Errorf("took %d rounds:\n%s", len(rounds), rounds)
			}
			packed, _ := strconv.Atoi(strings.Fields(strings.SplitAfter(local.Git("count-objects", "-v"), "in-pack: ")[1])[0])
			if packed-before > 80 {
				t.Errorf("received %d objects for one commit", packed-before)
			}
			if name == "multi_ack" && !strings.Contains(rounds[0], " multi_ack ") {
				t.Errorf("did not ask for multi_ack: %s", rounds[0])
			}
			gitSays(t, local, "541", "rev-list", "--count", "theirs")
		})
	}
}

func TestClientRefInWantFollowsAMovedRef(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("config", "uploadpack.allowRefInWant", "true")
	next := h.bare.Git("commit-tree", "-m", "x", "-p", "main", "main^{tree}")
	h.rewrite(func(r *http.Request, reply []byte) []byte {
		if r.Method == http.MethodPost {
			_, _ = h.bare.Try(nil, "update-ref", "refs/heads/main", next)
		}
		return reply
	})
	_, clone := clientClone(t, h.url, nil)
	isCopy(t, clone, h.bare)
}

func TestClientFetchBringsBackALostTip(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	repo, clone := clientClone(t, h.url, nil)
	clone.Write("refs/heads/main", h.advance("new", "x"))
	clientFetch(t, repo, nil)
	isCopy(t, clone, h.bare)
}

func TestClientKeepsUnicodeSpacesInHead(t *testing.T) {
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t)
		h.bare.Git("branch", "-m", "main", "no\u00a0break")
		_, clone := clientClone(t, h.url, &wire.CloneOptions{ConnectOptions: how})
		gitAgrees(t, clone, h.bare, "symbolic-ref", "HEAD")
	})
}

func TestClientObjectSizes(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("config", "transfer.advertiseObjectInfo", "true")
	link := idOfRev(h.bare, "main:link")
	unknown, _ := object.ParseID(strings.Repeat("2", 40))
	for _, url := range []string{h.url, h.bare.Dir} {
		sizes, err := wire.ObjectSizes(t.Context(), url, []object.ID{link, unknown}, &wire.ConnectOptions{ServerOptions: []string{"a b"}})
		if err != nil || len(sizes) != 1 || sizes[link] != int64(len("a.txt")) {
			t.Errorf("%s: got %v, %v", url, sizes, err)
		}
	}
	if len(h.posts("server-option=a b\n")) != 1 {
		t.Error("the server option was not sent")
	}
	if _, err := wire.ObjectSizes(t.Context(), h.url, []object.ID{link}, &wire.ConnectOptions{ProtocolV0: true}); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("version 0 gave %v", err)
	}
}

func TestClientBundleFiles(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	file := filepath.Join(t.TempDir(), "r.bundle")
	work.Git("bundle", "create", "-q", file, "--all")
	repo, clone := clientClone(t, file, nil)
	isCopy(t, clone, work)
	gitSays(t, clone, "refs/heads/main", "symbolic-ref", "HEAD")

	work.Commit(map[string]string{"new": "x"})
	work.Git("bundle", "create", "-q", file, "main~1..main")
	_ = cloneFails(t, file, nil, work.Git("rev-parse", "main~1"))
	clientFetch(t, repo, nil)
	isCopy(t, clone, work)

	if err := os.WriteFile(file, []byte("text\n"), 0o666); err != nil {
		t.Fatal(err)
	}
	_ = cloneFails(t, file, nil, "not a git bundle")
}

func TestClientFetchIntoMemory(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	repo, err := storage.InitMemory(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer repo.Close()
	var last storage.Progress
	var said strings.Builder
	opts := &wire.FetchOptions{Refspecs: []string{"main:main"}}
	opts.Messages, opts.Progress = &said, func(p storage.Progress) { last = p }
	if _, err := wire.Fetch(t.Context(), repo, h.url, opts); err != nil {
		t.Fatal(err)
	}
	if id, err := repo.Resolve(t.Context(), "v5:a.txt"); id != idOfRev(h.bare, "v5:a.txt") {
		t.Errorf("got %v, %v", id, err)
	}
	if last.Total == 0 || last.Done != last.Total || !strings.Contains(said.String(), "Total") {
		t.Errorf("the last progress was %+v, and the remote said %q", last, said.String())
	}
}
