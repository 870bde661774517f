package storage_test

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// startGitRepack runs "git repack -a" up to the point where -d would delete the
// packs that git listed at its start. It returns that last step.
func startGitRepack(t *testing.T, git *gittest.Repo, flags ...string) (finish func()) {
	t.Helper()
	listed := slices.DeleteFunc(packFiles(git, ".pack"), func(path string) bool {
		_, err := os.Stat(strings.TrimSuffix(path, ".pack") + ".keep")
		return err == nil
	})
	args := append([]string{"pack-objects", "-q", "--all", "--delta-base-offset", "--honor-pack-keep"}, flags...)
	hash := git.Pipe(nil, append(args, "objects/pack/pack")...)
	return func() {
		t.Helper()
		for _, path := range listed {
			if strings.Contains(path, strings.TrimSpace(string(hash))) {
				continue // Git spares a pack that it has written again.
			}
			for _, ext := range []string{".idx", ".pack", ".rev", ".keep", ".bitmap", ".mtimes"} {
				if err := os.Remove(strings.TrimSuffix(path, ".pack") + ext); !errors.Is(err, fs.ErrNotExist) {
					check(t, err)
				}
			}
		}
		for _, path := range packFiles(git, "multi-pack-index*") {
			check(t, os.Remove(path))
		}
	}
}

func TestPushAgainDuringGitRepack(t *testing.T) {
	for _, gcBetween := range []bool{false, true} {
		t.Run(map[bool]string{false: "the name exists", true: "gc has removed the name"}[gcBetween], func(t *testing.T) {
			t.Parallel()
			work := gittest.History(t)
			git := work.Bare()
			repo := openRepo(t, git, nil)
			tip := oid(work.Commit(map[string]string{"topic": "work"}))
			sent := thinPack(work, "main", "^main~")
			create := refs.Update{Name: "refs/heads/topic", New: tip}
			check(t, receive(t.Context(), repo, sent, create))
			git.Git("branch", "-qD", "topic")

			finish := startGitRepack(t, git)
			if gcBetween {
				collect(t, repo, "now")
			}
			check(t, receive(t.Context(), repo, sent, create))
			finish()
			sound(t, git, repo)
		})
	}
}

// A full gc writes the same bytes as the last one, whose pack git is deleting.
func TestFullGCDuringGitRepack(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	// gc copies from the largest pack, which must not be the one that git adds.
	git.Git("-c", "pack.compression=0", "repack", "-adFq", "--window=0")
	repo := openRepo(t, git, nil)
	full := &storage.GCOptions{Full: true}
	must(repo.GC(t.Context(), full))
	for runs := 1; runs <= 2; runs++ {
		finish := startGitRepack(t, git, "--no-reuse-object", "--compression=9")
		for range runs {
			must(repo.GC(t.Context(), full))
		}
		finish()
		sound(t, git, repo)
		check(t, must(repo.OpenBundle(t.Context())).Close())
	}
}

// Git leaves an object out because a kept pack has it. That pack then loses its
// .keep file, and gc must not leave the object out because the main pack has it.
func TestSmallGCDuringGitRepack(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	repo := openRepo(t, git, nil)
	commit, _, _ := dangle(git, string(gittest.Noise(1, 50_000)))
	git.Git("branch", "main", commit)
	twice := git.Literally("blob", "in two packs")
	git.Git("tag", "twice", twice)
	collect(t, repo, "")
	arriving := addPack(git, twice, git.Literally("blob", "junk"))
	check(t, os.WriteFile(arriving+".keep", nil, 0o666))

	finish := startGitRepack(t, git)
	check(t, os.Remove(arriving+".keep"))
	hidden := packFiles(git, ".idx")
	hidden = slices.DeleteFunc(hidden, func(path string) bool {
		_, err := os.Stat(strings.TrimSuffix(path, ".idx") + ".bitmap")
		return err == nil || path == arriving+".idx"
	})
	// Git's new pack appears only after gc has run.
	check(t, os.Rename(hidden[0], git.Path("late.idx")))
	if stats := collect(t, repo, "now"); stats.PacksRemoved != 1 {
		t.Fatalf("%+v", stats)
	}
	check(t, os.Rename(git.Path("late.idx"), hidden[0]))
	finish()
	sound(t, git, repo)
}

// Git starts once gc has published its pack. It would merge that with another
// small one, and leave out all that the large old pack has.
func TestGitRepackDuringGC(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	repo := openRepo(t, git, nil)
	commit, tree, blob := dangle(git, "live")
	git.Git("branch", "main", commit)
	var junk []string
	for i := range 12 {
		junk = append(junk, git.Literally("blob", strconv.Itoa(i)))
	}
	addPack(git, append([]string{commit, tree, blob}, junk...)...)
	git.Git("prune-packed")

	must(repo.GC(t.Context(), midway(t, func() {
		addPack(git, git.Literally("blob", "a"), git.Literally("blob", "b"))
		git.Git("repack", "-dq", "--no-write-bitmap-index", "--geometric=2")
	})))
	sound(t, git, repo)
	if left := packFiles(git, ".keep"); len(left) > 0 {
		t.Errorf("left %q", left)
	}
}

func TestGCRemovesTheKeepFileOfADeadGC(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	keep := strings.TrimSuffix(packFiles(git, ".pack")[0], ".pack") + ".keep"
	check(t, os.WriteFile(keep, []byte("gitkeel: being repacked\n"), 0o666))
	collect(t, openRepo(t, git, nil), "")
	if left := packFiles(git, ".keep"); len(left) > 0 {
		t.Errorf("left %q", left)
	}
}
