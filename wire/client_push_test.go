package wire_test

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func installHook(t *testing.T, r *gittest.Repo, name, script string) {
	r.Write("hooks/"+name, "#!/bin/sh\n"+script+"\n")
	if err := os.Chmod(r.Path("hooks/"+name), 0o755); err != nil {
		t.Fatal(err)
	}
}

func TestClientPushRefspecsAgreeWithGit(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	theirs, repo := h.bare.Bare(), clientOpen(t, h.work, nil)
	h.work.Commit(map[string]string{"new": "x"})
	h.work.Git("update-ref", "refs/remotes/side/HEAD", "main")
	h.work.Git("symbolic-ref", "refs/heads/alias", "refs/heads/main")
	for _, specs := range [][]string{
		{":", "refs/heads/*:refs/backup/*"},
		{":"},
		{"main", "refs/heads/m*:refs/heads/m*", "refs/heads/m*:refs/second/*"},
		{"HEAD:topic", "v5:five", "main~2:refs/old/main", "+side~1:side"},
		{"refs/heads/*:refs/copy/*", "refs/heads/*", "^refs/heads/side", "^refs/copy/side", ":topic", ":refs/tags/v1"},
		{"HEAD", "main:a.txt:refs/blobs/a"},
		{"refs/heads/*:refs/more/*", "^refs/more/side"},
		{"alias", "side"},
		{":", "+main~3:refs/heads/side"},
		{"+side~2:refs/heads/main"},
		{"+side~3:refs/heads/side", "refs/heads/s*:refs/heads/s*"},
	} {
		h.work.Git(append([]string{"push", "-q", theirs.Dir}, specs...)...)
		if _, err := wire.Push(t.Context(), repo, h.url, &wire.PushOptions{Refspecs: specs}); err != nil {
			t.Fatal(specs, err)
		}
		gitAgrees(t, h.bare, theirs, "for-each-ref")
	}
	h.bare.Fsck()
	for spec, cause := range map[string]string{
		"absent":         "unknown revision",
		":absent":        "the remote has no absent to delete",
		"main~1:topic":   "its destination needs a full name",
		"main:refs/a..b": "the destination is not a ref name",
	} {
		_, err := wire.Push(t.Context(), repo, h.url, &wire.PushOptions{Refspecs: []string{spec}})
		errtest.Says(t, err, cause)
	}
}

func TestClientPushResults(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("config", "receive.advertisePushOptions", "true")
	installHook(t, h.bare, "update", `[ "$1" != refs/heads/locked ]`)
	installHook(t, h.bare, "post-receive", `printf '\033]0;title\007got %s\n' "$GIT_PUSH_OPTION_0"`)
	work := gittest.Clone(t, h.url)
	repo, before := clientOpen(t, work, nil), h.bare.Refs()
	tip := work.Commit(map[string]string{"new": "x"})
	push := func(opts wire.PushOptions, specs ...string) ([]wire.RefResult, error) {
		opts.Refspecs = specs
		return wire.Push(t.Context(), repo, "", &opts)
	}

	for refused, cause := range map[string]string{"main:locked": "hook declined", "v1^{}:side": wire.ErrNotFastForward.Error()} {
		results, err := push(wire.PushOptions{Atomic: true}, "main", refused)
		errtest.Says(t, results[0].Err, "atomic")
		errtest.Says(t, results[1].Err, cause)
		if err == nil || h.bare.Refs() != before {
			t.Errorf("an atomic push with %s gave %v, %v", refused, results, err)
		}
	}

	var said strings.Builder
	results, err := push(wire.PushOptions{ConnectOptions: wire.ConnectOptions{Messages: &said}, Options: []string{"ci skip"}}, "main", "main:locked", "v1^{}:side")
	if err == nil || len(results) != 3 || results[0].Err != nil ||
		!strings.Contains(results[1].Err.Error(), "hook declined") || !errors.Is(results[2].Err, wire.ErrNotFastForward) {
		t.Errorf("got %v, %v", results, err)
	}
	gitSays(t, h.bare, tip, "rev-parse", "main")
	gitSays(t, work, tip, "rev-parse", "origin/main")
	if !strings.Contains(said.String(), "got ci skip\n") || strings.ContainsAny(said.String(), "\x1b\x07") {
		t.Errorf("the remote said %q", said.String())
	}

	for lease, want := range map[object.ID]error{{}: refs.ErrConflict, idOfRev(work, "main"): refs.ErrConflict} {
		if _, err := push(wire.PushOptions{Leases: map[string]object.ID{"side": lease}}, "v1^{}:side"); !errors.Is(err, want) {
			t.Errorf("a lease for %v gave %v", lease, err)
		}
	}
	h.bare.Git("config", "receive.denyNonFastForwards", "true")
	_, err = push(wire.PushOptions{Force: true}, "v1^{}:side")
	if rejected, ok := errors.AsType[*wire.RejectedError](err); !ok || rejected.Reason != "non-fast-forward" || !errors.Is(err, wire.ErrNotFastForward) {
		t.Errorf("a force that the remote denies gave %v", err)
	}
	h.bare.Git("config", "receive.denyNonFastForwards", "false")
	results, err = push(wire.PushOptions{Leases: map[string]object.ID{"side": idOfRev(h.bare, "side")}}, "v1^{}:side")
	if err != nil || !results[0].Forced || idOfRev(h.bare, "side") != idOfRev(work, "v1^{}") {
		t.Errorf("a good lease gave %v, %v", results, err)
	}
	h.bare.Fsck()
}

func TestClientPushIsThinAndReadyBeforeItPosts(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	h := newHost(t)
	repo, big := clientOpen(t, h.work, nil), string(gittest.Noise(1, 5<<20))
	// Only a POST needs a login, as git-http-backend allows.
	h.intercept(func(w http.ResponseWriter, r *http.Request, backend http.Handler) {
		if r.Method == http.MethodPost && r.ContentLength < 0 {
			t.Error("the length of a request was not known when it started")
		}
		if _, _, ok := r.BasicAuth(); !ok && r.Method == http.MethodPost {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		backend.ServeHTTP(w, r)
	})
	opts := &wire.PushOptions{Refspecs: []string{"main"}}
	opts.AskCredentials = askFor(wire.Credentials{Username: "ann", Password: "pw"})
	for i, want := range []int{1, 0} {
		h.work.Commit(map[string]string{"big": big + strings.Repeat("more", i)})
		if _, err := wire.Push(t.Context(), repo, h.url, opts); err != nil {
			t.Fatal(err)
		}
		if large := slices.DeleteFunc(h.posts("PACK"), func(p string) bool { return len(p) < 10_000 }); len(large) != want {
			t.Errorf("push %d made %d large requests, want %d", i, len(large), want)
		}
	}
	isCopy(t, h.bare, h.work)
}

func TestClientPushFromShallowClone(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	work := gittest.Clone(t, h.url, "--depth=1")
	repo, tip := clientOpen(t, work, nil), work.Commit(map[string]string{"new": "x"})
	opts := &wire.PushOptions{Refspecs: []string{"main"}}
	if _, err := wire.Push(t.Context(), repo, "", opts); err != nil {
		t.Fatal(err)
	}
	gitSays(t, h.bare, tip, "rev-parse", "main")

	empty := &host{bare: gittest.Init(t, "--bare")}
	empty.serve(t, httpBackend(t, empty.bare))
	results, err := wire.Push(t.Context(), repo, empty.url, opts)
	errtest.Says(t, err, "shallow update not allowed")
	if len(results) != 1 || empty.bare.Refs() != "" {
		t.Errorf("a push without its history gave %v, %v", results, err)
	}
}

func withMedia(b external.Backend, config ...string) *storage.Options {
	return &storage.Options{ODBs: []storage.ODB{{Name: "media", Backend: b}}, Config: append(config, "odb.media.cacheSize=0")}
}

func TestClientODBTransferRule(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	photo := string(gittest.Noise(2, 50_000))
	h.work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "a.jpg": photo})
	blob, bucket := idOfRev(h.work, "main:a.jpg"), external.NewMemory()
	holds := func(b external.Backend) bool {
		found, _ := b.Stat(t.Context(), []object.ID{blob})
		return len(found) == 1
	}
	h.serveOurs(t, withMedia(bucket))
	h.work.Git("push", "-q", h.url, "main")

	h.posts("")
	repo, clone := clientClone(t, h.url, &wire.CloneOptions{Storage: *withMedia(bucket)})
	if fetches := h.posts("command=fetch"); len(fetches) != 1 || !strings.Contains(fetches[0], "odb media") || slices.Contains(clone.Objects(), blob.String()) {
		t.Errorf("a clone that shares the ODB asked %q", fetches)
	}
	namesake := external.NewMemory()
	clientClone(t, h.url, &wire.CloneOptions{Storage: *withMedia(namesake)})
	if fetches := h.posts("command=fetch"); len(fetches) != 2 || !strings.Contains(fetches[1], "want "+blob.String()) || !holds(namesake) {
		t.Errorf("a clone with another store of the same name asked %q", fetches)
	}
	_, plain := clientClone(t, h.url, nil)
	isCopy(t, plain, h.work)

	h.serveOurs(t, withMedia(bucket, "odb.media.transfer=omit"))
	if _, missing := errors.AsType[*storage.MissingError](cloneFails(t, h.url, nil, blob.String())); !missing {
		t.Error("the error is no MissingError")
	}

	for name, store := range map[string]external.Backend{"shared": bucket, "namesake": external.NewMemory()} {
		target := &host{bare: gittest.Init(t, "--bare")}
		target.serveOurs(t, withMedia(store))
		if _, err := wire.Push(t.Context(), repo, target.url, &wire.PushOptions{Refspecs: []string{"main", "side"}, Atomic: true}); err != nil {
			t.Fatal(name, err)
		}
		pushes := target.posts("PACK")
		if want := map[string]int{"shared": 1, "namesake": 2}[name]; len(pushes) != want || len(pushes[0]) > len(photo) || !holds(store) {
			t.Errorf("%s: %d pushes, the first of %d bytes", name, len(pushes), len(pushes[0]))
		}
	}
}

func TestClientPushCreatesASHA256Repository(t *testing.T) {
	t.Parallel()
	h, root := &host{work: gittest.History(t, "--object-format=sha256")}, t.TempDir()
	repos, err := wire.OpenDir(t.Context(), root, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer repos.Close()
	h.serve(t, &wire.Server{Repos: repos, Create: repos.Create, Authorize: func(context.Context, *wire.Request) error { return nil }})
	if _, err := wire.Push(t.Context(), clientOpen(t, h.work, nil), h.url, &wire.PushOptions{Refspecs: []string{"refs/*"}}); err != nil {
		t.Fatal(err)
	}
	isCopy(t, gittest.At(t, filepath.Join(root, "r.git")), h.work)
}
