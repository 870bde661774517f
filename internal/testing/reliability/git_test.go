package reliability

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func openOnDisk(t *testing.T, git *gittest.Repo) *machine {
	m := &machine{ctx: t.Context(), repo: must(storage.Open(t.Context(), git.Dir, nil))}
	t.Cleanup(m.stop)
	return m
}

// Git and we commit to one branch and take turns to collect garbage, while we
// serve clones. No commit may be lost, and no read may fail.
func TestBesideStockGit(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	m := openOnDisk(t, git)
	var commits atomic.Int64
	var done atomic.Bool
	var running sync.WaitGroup
	repeat := func(what string, step func(round int) error) {
		running.Go(func() {
			for round := 0; !done.Load(); round++ {
				if err := step(round); err != nil {
					t.Errorf("%s: %v", what, err)
					return
				}
			}
		})
	}
	turn := make(chan struct{}, 1) // Holds us to git's pace, so that both get to commit.
	repeat("our commit", func(round int) error {
		<-turn
		err := m.commit("main", "ours", fmt.Sprint(round))
		if err == nil {
			commits.Add(1)
		} else if errors.Is(err, refs.ErrConflict) || errors.Is(err, refs.ErrLocked) {
			return nil
		}
		return err
	})
	repeat("clone", func(int) error {
		tips, err := m.tips()
		if err != nil {
			return err
		}
		return m.serve(&storage.PackRequest{Wants: []object.ID{tips[main], tips[side]}})
	})
	repeat("gc", func(round int) (err error) {
		if round%2 == 0 {
			_, err = m.repo.GC(m.ctx, &storage.GCOptions{Full: round%4 == 0})
		} else if _, err = git.Try(nil, "gc", "-q"); err != nil && strings.Contains(err.Error(), ".lock") {
			return nil
		}
		return err
	})
	for range 30 {
		select {
		case turn <- struct{}{}:
		default:
		}
		parent := git.Git("rev-parse", main)
		out, err := git.Try(nil, "commit-tree", "-m", "git's", "-p", parent, parent+"^{tree}")
		if err != nil && strings.Contains(err.Error(), "unable to create temporary file") {
			continue // Git's own gc has removed the directory that it had just made.
		} else if err == nil {
			_, err = git.Try(nil, "update-ref", main, strings.TrimSpace(string(out)), parent)
		}
		if err == nil {
			commits.Add(1)
		} else if !strings.Contains(err.Error(), "cannot lock ref") {
			t.Error(err)
		}
	}
	done.Store(true)
	close(turn)
	running.Wait()
	if got := git.Git("rev-list", "--count", main); got != fmt.Sprint(40+commits.Load()) {
		t.Errorf("%s commits after %d were added to 40", got, commits.Load())
	}
	git.Fsck()
	check(t, fsck(m.ctx, m.repo))
}

func TestPackDeletedOrTruncatedOnDisk(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file be truncated")
	}
	t.Parallel()
	work := gittest.History(t)
	for _, ext := range []string{"", ".pack", ".idx"} {
		git := work.Bare()
		m := openOnDisk(t, git)
		tip := must(m.tips())[main]
		plan := must(m.repo.PlanPack(m.ctx, &storage.PackRequest{Wants: []object.ID{tip}}))
		for _, name := range must(filepath.Glob(git.Path("objects/pack/*" + ext))) {
			if ext == "" {
				check(t, os.Remove(name))
			} else {
				check(t, errors.Join(os.Chmod(name, 0o644), os.Truncate(name, 0)))
			}
		}
		// What is open outlives its name, but not its content.
		_, err := plan.Write(m.ctx, io.Discard)
		plan.Close()
		readErr := read(m.ctx, m.repo, blobID("a.txt"))
		if ext == "" {
			check(t, errors.Join(err, readErr))
			continue
		}
		errtest.Says(t, err, "truncated")
		errtest.Says(t, readErr, "truncated")
		if saysAbsent(readErr) {
			t.Errorf("reading, with %q: %v", ext, readErr)
		}
	}
}
