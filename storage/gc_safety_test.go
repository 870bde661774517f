package storage_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// midway returns options that prune at once, and run fn after gc has decided
// what is unreachable and before it deletes anything.
func midway(t *testing.T, fn func()) *storage.GCOptions {
	reached := false
	once := sync.OnceFunc(func() {
		reached = true
		fn()
	})
	t.Cleanup(func() {
		if !reached {
			t.Error("gc never reached the stage at which the test steps in")
		}
	})
	return &storage.GCOptions{Prune: "now", Progress: func(p storage.Progress) {
		if p.Stage == "Building bitmaps" {
			once()
		}
	}}
}

func TestPruneSparesWhatComesBack(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	repo := openRepo(t, git, nil)
	byRef, _, _ := dangle(git, "a ref")
	byPush, _, _ := dangle(git, "a push")
	byGit, tree, blob := dangle(git, "freshened by git")
	addPack(git, byGit, tree, blob)
	git.Git("prune-packed")
	written, junk := git.Literally("blob", "written again"), git.Literally("blob", "junk")
	backdate(t, month, slices.Concat(packFiles(git, ""), filesIn(git, "objects/??/*"))...)

	// This push has been checked, and moves its ref while gc waits for it.
	q := must(repo.Quarantine(t.Context()))
	defer q.Close()
	check(t, q.Check(t.Context(), []object.ID{oid(byPush)}, nil))
	var push sync.WaitGroup
	stats, err := repo.GC(t.Context(), midway(t, func() {
		git.Git("branch", "back", byRef)
		git.Literally("blob", "freshened by git")
		must(repo.Write(t.Context(), object.TypeBlob, -1, strings.NewReader("written again")))
		push.Go(func() {
			time.Sleep(100 * time.Millisecond)
			check(t, must(q.Publish(t.Context(), []refs.Update{{Name: "refs/heads/pushed", New: oid(byPush)}}, nil))[0])
		})
	}))
	push.Wait()
	check(t, err)
	if stats.NotPruned == nil && (stats.Pruned != 1 || isLocal(git, oid(junk))) || !isLocal(git, oid(written)) || !isLocal(git, oid(byGit)) {
		t.Errorf("%+v", stats)
	}
	sound(t, git, repo)
}

func TestPruneGivesWayToASlowCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Options: storage.Options{Config: []string{"user.name=T", "user.email=t@example.test"}}}))
		defer repo.Close()
		slow, feed := io.Pipe()
		var commit sync.WaitGroup
		commit.Go(func() {
			must(repo.Commit(t.Context(), &storage.CommitRequest{Changes: []storage.Change{{Path: "a", Content: strings.NewReader("first")}, {Path: "b", Content: slow}}}))
		})
		time.Sleep(time.Second)
		stats := collect(t, repo, "now")
		errtest.Says(t, stats.NotPruned, "still in progress")
		if stats.Cruft != 1 {
			t.Errorf("%+v", stats)
		}
		check(t, feed.Close())
		commit.Wait()
		if found := problems(t, repo, nil); len(found) > 0 {
			t.Error(found)
		}
	})
}

func TestOneGCAtATime(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	repo := openRepo(t, git, nil)
	must(repo.GC(t.Context(), midway(t, func() {
		if _, err := openRepo(t, git, nil).GC(t.Context(), nil); !errors.Is(err, storage.ErrBusy) {
			t.Errorf("a second gc: %v", err)
		}
		if _, err := git.Try(nil, "gc"); err == nil || !strings.Contains(err.Error(), "already running") {
			t.Errorf("git gc: %v", err)
		}
	})))
	git.Git("gc", "-q")

	ended, host := git.Command("version"), must(os.Hostname())
	check(t, ended.Run())
	for content, busy := range map[string]bool{
		fmt.Sprint(os.Getpid(), " ", host):                true,
		"1 another-host":                                  true,
		fmt.Sprint(ended.Process.Pid, " ", host):          false,
		fmt.Sprint(os.Getpid(), " ", host, "\ngitkeel\n"): false,
	} {
		git.Write("gc.pid", content)
		if _, err := repo.GC(t.Context(), nil); errors.Is(err, storage.ErrBusy) != busy || !busy && err != nil {
			t.Errorf("gc.pid %q: %v", content, err)
		}
	}
}

func flip(t *testing.T, path string, offset int) {
	t.Helper()
	data := must(os.ReadFile(path))
	data[(offset+len(data))%len(data)] ^= 0x10
	check(t, errors.Join(os.Remove(path), os.WriteFile(path, data, 0o444)))
}

// spoil damages the stored bytes of an object in a pack.
func spoil(t *testing.T, git *gittest.Repo, packPath, id string) {
	t.Helper()
	for line := range strings.Lines(string(git.Pipe(must(os.ReadFile(strings.TrimSuffix(packPath, ".pack")+".idx")), "show-index"))) {
		if fields := strings.Fields(line); fields[1] == id {
			flip(t, packPath, must(strconv.Atoi(fields[0]))+8)
		}
	}
}

func TestGCNeverCopiesDamage(t *testing.T) {
	t.Parallel()
	work, content := gittest.History(t), string(gittest.Noise(1, 500))
	work.Commit(map[string]string{"victim": content})
	git, victim := work.Bare(), blobID(content).String()
	repo := openRepo(t, git, nil)
	collect(t, repo, "")
	spoil(t, git, packFiles(git, ".pack")[0], victim)
	before := packFiles(git, "")
	if _, err := repo.GC(t.Context(), &storage.GCOptions{Full: true}); !errors.Is(err, object.ErrCorrupt) || !slices.Equal(before, packFiles(git, "")) {
		t.Errorf("%v: %q", err, packFiles(git, ""))
	}

	// The good copy looks redundant, and a small gc would not read the pack.
	must(repo.Write(t.Context(), object.TypeBlob, -1, strings.NewReader(content)))
	collect(t, repo, "")
	sound(t, git, repo)

	dead := git.Literally("blob", string(gittest.Noise(2, 500)))
	flip(t, loosePath(git, dead), 100)
	collect(t, repo, "")
	must(os.Stat(loosePath(git, dead)))
	passDays(t, git, 30)
	collect(t, repo, "")
	sound(t, git, repo)

	flip(t, packFiles(git, ".idx")[0], 8+1024+10) // In the first id.
	before = packFiles(git, "")
	if _, err := repo.GC(t.Context(), &storage.GCOptions{Prune: "now"}); !errors.Is(err, object.ErrCorrupt) || !slices.Equal(before, packFiles(git, "")) {
		t.Errorf("with a damaged index: %v", err)
	}
}

func TestGCReplacesDamagedIndexes(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	git := work.Bare()
	repo := openRepo(t, git, nil)
	collect(t, repo, "")
	work.Commit(map[string]string{"n": "1"})
	check(t, pushMain(t, work, repo))
	dead := oid(git.Literally("blob", "dead"))
	collect(t, repo, "")
	damaged := slices.Concat(packFiles(git, ".mtimes"), packFiles(git, "multi-pack-index"), packFiles(git, "pack-*.bitmap"), filesIn(git, "gitkeel/*.tips"))
	for _, path := range damaged {
		flip(t, path, 12)
	}
	for _, path := range filesIn(git, "objects/info/commit-graphs/*.graph") {
		flip(t, path, -1)
	}
	if found := problems(t, repo, nil); len(found) != 5 {
		t.Errorf("fsck found %q", found)
	}
	collect(t, repo, "")
	if sound(t, git, repo); !isLocal(git, dead) {
		t.Error("a damaged time expired an object")
	}
}

func TestCancelledGCLosesNothing(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	git := work.Bare()
	repo := openRepo(t, git, nil)
	work.Commit(map[string]string{"n": "1"})
	work.Git("push", "-q", git.Dir, "main")
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := repo.GC(ctx, midway(t, cancel)); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	sound(t, git, repo)
	collect(t, repo, "")
	if sound(t, git, repo); len(packFiles(git, ".pack")) != 1 || len(packFiles(git, ".bitmap")) != 1 {
		t.Errorf("files: %q", packFiles(git, ""))
	}
}

func TestBundleOutlivesPushesAndGC(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			work := gittest.History(t, "--object-format="+format)
			git := work.Bare()
			repo := openRepo(t, git, nil)
			if _, err := repo.OpenBundle(t.Context()); !errors.Is(err, storage.ErrNoBundle) {
				t.Errorf("before gc: %v", err)
			}
			secret, _, _ := dangle(git, "unreachable")
			review, _, _ := dangle(git, "under review")
			git.Git("update-ref", "refs/pull/1", review)
			collect(t, repo, "")
			b, then := must(repo.OpenBundle(t.Context())), git.Refs()
			if !slices.Equal(b.Others, []refs.Ref{{Name: "refs/pull/1", ID: oid(review)}}) {
				t.Errorf("others: %v", b.Others)
			}
			etag := func() string {
				b := must(repo.OpenBundle(t.Context()))
				defer b.Close()
				return b.ETag
			}
			work.Commit(map[string]string{"n": "1"})
			check(t, pushMain(t, work, repo))
			if collect(t, repo, ""); etag() != b.ETag {
				t.Error("a small gc changed the bundle")
			}
			if must(repo.GC(t.Context(), &storage.GCOptions{Full: true})); etag() == b.ETag {
				t.Error("a new pack has the old tag")
			}

			data := must(io.ReadAll(io.NewSectionReader(b, 0, b.Size())))
			check(t, iotest.TestReader(io.NewSectionReader(b, 0, 2000), bytes.Clone(data[:2000])))
			work.Write("b.bundle", string(data))
			clone := gittest.Clone(t, work.Path("b.bundle"), "--bare")
			if clone.Fsck(); clone.Refs() != then || isLocal(clone, oid(secret)) {
				t.Errorf("the clone has %s", clone.Refs())
			}
			check(t, b.Close())
			if _, err := b.ReadAt(data, 0); !errors.Is(err, os.ErrClosed) {
				t.Errorf("after Close: %v", err)
			}
		})
	}
}
