package storage_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func TestNoRefToAnObjectThatAnotherHandlePruned(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	commit, _, _ := dangle(git, "gone")
	repo := openRepo(t, git, nil)
	collect(t, repo, "never")
	must(repo.ReadCommit(t.Context(), oid(commit)))
	collect(t, openRepo(t, git, nil), "now")
	err := repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/late", New: oid(commit)}}})
	if !errors.Is(err, object.ErrNotFound) {
		t.Errorf("got %v", err)
	}
	git.Fsck()
}

func TestGCAndGitMaintenanceTakeTurns(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	git := gittest.History(t).Bare()
	repo := openRepo(t, git, nil)
	must(repo.GC(t.Context(), midway(t, func() {
		if out := must(git.Command("maintenance", "run", "--no-quiet").CombinedOutput()); !strings.Contains(string(out), "skipping maintenance") {
			t.Errorf("git maintenance: %s", out)
		}
	})))
	git.Write("objects/maintenance.lock", "")
	if _, err := repo.GC(t.Context(), nil); !errors.Is(err, storage.ErrBusy) {
		t.Errorf("while git holds its lock: %v", err)
	}
	backdate(t, month, git.Path("objects/maintenance.lock"))
	collect(t, repo, "")
}

func TestGCYieldsToAnotherRepack(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	repo := openRepo(t, git, nil)
	commit, _, _ := dangle(git, string(gittest.Noise(1, 5000)))
	git.Git("branch", "main", commit)
	collect(t, repo, "")
	twice := git.Literally("blob", "in two packs")
	git.Git("tag", "twice", twice)
	big := git.Literally("blob", string(gittest.Noise(2, 1000)))
	git.Git("tag", "big", big)
	staying := addPack(git, twice, big)
	addPack(git, twice, git.Literally("blob", "junk"))
	git.Git("prune-packed")

	// Each of the two repacks counts on the copy that the other removes.
	must(repo.GC(t.Context(), midway(t, func() {
		addPack(git, big)
		check(t, errors.Join(os.Remove(staying+".pack"), os.Remove(staying+".idx")))
	})))
	if !isLocal(git, oid(twice)) {
		t.Fatal("both copies are gone")
	}
	collect(t, repo, "now")
	sound(t, git, repo)
}

func TestGCDropsAStaleIncrementalIndex(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	git.Write("objects/pack/multi-pack-index.d/multi-pack-index-chain", "")
	git.Write("objects/pack/multi-pack-index.d/multi-pack-index-1.midx", "")
	repo := openRepo(t, git, nil)
	if collect(t, repo, ""); len(filesIn(git, "objects/pack/*.d/*")) != 2 {
		t.Error("it went although every pack stayed")
	}
	must(repo.GC(t.Context(), &storage.GCOptions{Full: true}))
	if left := filesIn(git, "objects/pack/*.d"); len(left) > 0 {
		t.Errorf("left %q", left)
	}
}

func TestGCPrunesNothingUnderARecentObjectsHook(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	precious := git.Literally("blob", "the hook would name it")
	git.Git("config", "gc.recentObjectsHook", "cat precious")
	stats := collect(t, openRepo(t, git, nil), "now")
	errtest.Says(t, stats.NotPruned, "gc.recentObjectsHook")
	if !slices.Contains(git.Objects(), precious) {
		t.Errorf("%+v", stats)
	}
}
