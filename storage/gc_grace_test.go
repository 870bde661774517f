package storage_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// passDays makes every file of a repository older. The times of its files then
// differ from those of any file written later, however coarse the clock.
func passDays(t *testing.T, git *gittest.Repo, days int) {
	t.Helper()
	check(t, filepath.WalkDir(git.Dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		return os.Chtimes(path, time.Time{}, must(e.Info()).ModTime().Add(-time.Duration(days)*24*time.Hour))
	}))
}

// graceFixture is a month-old repository whose branch "topic" has one commit.
type graceFixture struct {
	*testing.T
	git     *gittest.Repo
	repo    *storage.Repository
	topic   []string // Its commit, tree and blob.
	options storage.GCOptions
}

func newGraceFixture(t *testing.T, packed bool) *graceFixture {
	git := gittest.Init(t, "--bare")
	main, _, _ := dangle(git, string(gittest.Noise(1, 50_000)))
	commit, tree, blob := dangle(git, "topic")
	git.Git("branch", "main", main)
	git.Git("branch", "topic", commit)
	f := &graceFixture{T: t, git: git, repo: openRepo(t, git, nil), topic: []string{commit, tree, blob}}
	if packed {
		collect(t, f.repo, "")
	}
	passDays(t, git, 30)
	return f
}

// gcAfter lets days pass, runs gc, and checks whether the topic is left.
func (f *graceFixture) gcAfter(days int, left bool) {
	f.Helper()
	passDays(f.T, f.git, days)
	must(f.repo.GC(f.Context(), &f.options))
	all := f.git.Objects()
	for _, id := range f.topic {
		if slices.Contains(all, id) != left {
			f.Fatalf("object %s: want left=%v", id, left)
		}
	}
}

func TestGraceCountsFromWhenAnObjectBecameUnused(t *testing.T) {
	for name, c := range map[string]struct{ packed, full, forced bool }{
		"loose":         {},
		"packed":        {packed: true},
		"full gc":       {packed: true, full: true},
		"a forced push": {packed: true, forced: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newGraceFixture(t, c.packed)
			f.options.Full = c.full
			before := packFiles(f.git, ".pack")
			if c.forced {
				f.git.Git("branch", "-f", "topic", "main")
			} else {
				f.git.Git("branch", "-qD", "topic")
			}
			f.gcAfter(0, true)
			if c.packed && !c.full && !slices.Equal(before, packFiles(f.git, ".pack")) {
				t.Error("starting a grace period rewrote a pack")
			}
			f.gcAfter(13, true)
			f.gcAfter(2, false)
			sound(t, f.git, f.repo)
		})
	}
}

func TestPruneNowGivesNoGrace(t *testing.T) {
	t.Parallel()
	for _, started := range []bool{false, true} {
		f := newGraceFixture(t, true)
		f.git.Git("branch", "-qD", "topic")
		if started {
			f.gcAfter(0, true)
		}
		f.options.Prune = "now"
		f.gcAfter(0, false)
	}
}

func TestUsingAnObjectAgainRestartsItsGrace(t *testing.T) {
	revive := map[string]func(*graceFixture, refs.Update){
		"UpdateRefs": func(f *graceFixture, u refs.Update) {
			check(f.T, f.repo.UpdateRefs(f.Context(), refs.Transaction{Updates: []refs.Update{u}}))
		},
		"a push": func(f *graceFixture, u refs.Update) {
			check(f.T, receive(f.Context(), f.repo, thinPack(f.git, f.topic[0]), u))
		},
		"a push without objects": func(f *graceFixture, u refs.Update) {
			check(f.T, receive(f.Context(), f.repo, thinPack(f.git, "main", "^main"), u))
		},
		"git, seen by a gc": func(f *graceFixture, _ refs.Update) {
			f.git.Git("branch", "topic", f.topic[0])
			f.gcAfter(0, true)
		},
	}
	for name, revive := range revive {
		for place, packed := range map[string]bool{"cruft pack": false, "main pack": true} {
			t.Run(name+", "+place, func(t *testing.T) {
				t.Parallel()
				f := newGraceFixture(t, packed)
				f.git.Git("branch", "-qD", "topic")
				f.gcAfter(0, true)
				passDays(t, f.git, 1)
				revive(f, refs.Update{Name: "refs/heads/topic", New: oid(f.topic[0])})
				passDays(t, f.git, 30)
				f.git.Git("branch", "-qD", "topic")
				f.gcAfter(0, true)
				f.gcAfter(13, true)
				f.gcAfter(2, false)
			})
		}
	}
}

func TestGraceStartsWhenAReflogLetsGo(t *testing.T) {
	t.Parallel()
	f := newGraceFixture(t, false)
	f.git.Git("update-ref", "--create-reflog", "refs/heads/topic", "main")
	f.gcAfter(0, true)
	f.gcAfter(30, true)
	passDays(t, f.git, 30)
	f.git.Git("reflog", "expire", "--expire=all", "--all")
	f.gcAfter(0, true)
	f.gcAfter(13, true)
	f.gcAfter(2, false)
}

func TestADamagedNoteRestartsTheGrace(t *testing.T) {
	t.Parallel()
	f := newGraceFixture(t, true)
	f.git.Git("branch", "-qD", "topic")
	f.gcAfter(0, true)
	flip(t, f.git.Path("gitkeel/unused"), -10)
	f.gcAfter(30, true)
	f.gcAfter(15, false)
}
