package wire_test

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/wire"
)

func TestClientPartialClone(t *testing.T) {
	eachVersion(t, func(t *testing.T, how wire.ConnectOptions) {
		h := newHost(t)
		h.bare.Git("config", "uploadpack.allowFilter", "true")
		h.bare.Git("config", "uploadpack.allowAnySHA1InWant", "true")
		repo, clone := clientClone(t, h.url, &wire.CloneOptions{ConnectOptions: how, Filter: "blob:none"})
		theirs := gittest.Clone(t, h.url, "--bare", "--filter=blob:none")
		gitAgrees(t, clone, theirs, "config", "--get-regexp", "promisor|partial|formatversion")
		gitAgrees(t, clone, theirs, "cat-file", "--batch-check", "--batch-all-objects")

		h.advance("new", "fresh")
		clientFetch(t, repo, &wire.FetchOptions{ConnectOptions: how})
		fresh := idOfRev(h.bare, "main:new")
		if slices.Contains(clone.Objects(), fresh.String()) {
			t.Error("a later fetch ignored the filter")
		}
		blob, err := repo.Read(t.Context(), fresh)
		if err != nil {
			t.Fatal(err)
		}
		defer blob.Close()
		if content, _ := io.ReadAll(blob); string(content) != "fresh" {
			t.Errorf("read %q", content)
		}

		h.posts("")
		batch := []object.ID{idOfRev(h.bare, "main:a.txt"), idOfRev(h.bare, "main:src/b.go"), idOfRev(h.bare, "side:a.txt")}
		if err := repo.Prefetch(t.Context(), batch); err != nil {
			t.Fatal(err)
		}
		if missing, _ := repo.Missing(t.Context(), batch); len(missing) > 0 || len(h.posts("")) != 1 {
			t.Errorf("a prefetch left %v missing, or took several requests", missing)
		}
		unknown, _ := object.ParseID(strings.Repeat("2", 40))
		if _, err := repo.Read(t.Context(), unknown); !errors.Is(err, object.ErrNotFound) {
			t.Errorf("an unknown object gave %v", err)
		}
		gitAgrees(t, clone, h.bare, "show", "main:doc/guide.txt")
		clone.Fsck()

		h.intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
		if _, err := repo.Read(t.Context(), idOfRev(h.bare, "v5:a.txt")); err == nil || errors.Is(err, object.ErrNotFound) {
			t.Errorf("a failing promisor gave %v", err)
		}
	})
}

func TestClientPartialCloneWithTagsOfTreesAndBlobs(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("config", "uploadpack.allowFilter", "true")
	h.bare.Git("tag", "-m", "x", "tree", "side^{tree}")
	h.bare.Git("tag", "-m", "x", "blob", "side:a.txt")
	for _, filter := range []string{"blob:none", "tree:0", "object:type=commit"} {
		_, clone := clientClone(t, h.url, &wire.CloneOptions{Filter: filter})
		gitAgrees(t, clone, h.bare, "show-ref", "-d")
	}
}

func TestClientPartialCloneWorksWithASecondRemote(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.bare.Git("config", "uploadpack.allowFilter", "true")
	fork := &host{work: h.work, bare: h.bare.Bare()}
	fork.serve(t, httpBackend(t, fork.bare))
	fork.advance("a.txt", h.work.Git("show", "main:a.txt")+"a small change")
	for _, filter := range []string{"blob:none", "tree:0"} {
		repo, clone := clientClone(t, h.url, &wire.CloneOptions{Filter: filter})
		if _, err := wire.Fetch(t.Context(), repo, fork.url, &wire.FetchOptions{Refspecs: []string{"main:topic"}}); err != nil {
			t.Fatal(filter, err)
		}
		target := h.bare.Bare()
		if _, err := wire.Push(t.Context(), repo, target.Dir, &wire.PushOptions{Refspecs: []string{"topic:main"}}); err != nil {
			t.Fatal(filter, err)
		}
		isCopy(t, target, fork.bare)
		clone.Fsck()
	}
}

func TestClientPartialCloneFetchesWhatItMustSend(t *testing.T) {
	for _, filter := range []string{"blob:none", "tree:0"} {
		t.Run(filter, func(t *testing.T) {
			t.Parallel()
			h := newHost(t)
			h.bare.Git("config", "uploadpack.allowFilter", "true")
			h.bare.Git("branch", "-D", "side")
			h.bare.Git(append([]string{"tag", "-d"}, strings.Fields(h.bare.Git("tag"))...)...)
			repo, clone := clientClone(t, h.url, &wire.CloneOptions{Filter: filter})
			push := func(branch, tree string) {
				t.Helper()
				clone.Git("branch", branch, clone.Git("commit-tree", "-m", branch, "-p", "main", h.bare.Git("rev-parse", tree)))
				h.advance(branch, "x") // Now the remote has no tip that the clone knows.
				if _, err := wire.Push(t.Context(), repo, "", &wire.PushOptions{Refspecs: []string{branch}}); err != nil {
					t.Fatal(err)
				}
				gitAgrees(t, clone, h.bare, "rev-parse", branch)
			}
			if push("same", "main^{tree}"); slices.Contains(clone.Objects(), h.bare.Git("rev-parse", "main~9:a.txt")) {
				t.Error("the push downloaded old blobs")
			}
			push("reverted", "main~20^{tree}")
			h.bare.Fsck()

			var bundle bytes.Buffer
			h.posts("")
			if err := repo.CreateBundle(t.Context(), &bundle, "main"); err != nil {
				t.Fatal(err)
			} else if n := len(h.posts("command=fetch")); n > 2 {
				t.Errorf("%d fetches, want one for the trees and one for the blobs", n)
			}
			clone.Write("all.bundle", bundle.String())
			gittest.Clone(t, clone.Path("all.bundle"), "--bare").Fsck()
		})
	}
}
