package wire_test

import (
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/wire"
)

func TestClientTagOptPrunesNoTag(t *testing.T) {
	t.Parallel()
	work := gittest.Clone(t, newHost(t).url, "-c", "remote.origin.tagOpt=--tags")
	work.Git("tag", "mine")
	clientFetch(t, clientOpen(t, work, nil), &wire.FetchOptions{Prune: true})
	gitSays(t, work, "mine", "tag", "--list", "mine")
}

func TestClientPushGoesWhereTheConfigSays(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	theirs := h.bare.Bare()
	h.work.Commit(map[string]string{"new": "x"})
	for name, url := range map[string]string{"ours": h.url, "theirs": theirs.Dir} {
		h.work.Git("config", "remote."+name+".url", url)
		h.work.Git("config", "remote."+name+".push", "refs/heads/*:refs/for/*")
	}
	h.work.Git("push", "-q", "theirs", "main", "side:other")
	if _, err := wire.Push(t.Context(), clientOpen(t, h.work, nil), "ours", &wire.PushOptions{Refspecs: []string{"main", "side:other"}}); err != nil {
		t.Fatal(err)
	}
	gitAgrees(t, h.bare, theirs, "for-each-ref")
}
