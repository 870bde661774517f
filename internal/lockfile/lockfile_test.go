package lockfile

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantFiles(t *testing.T, dir string, n int) {
	t.Helper()
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != n {
		t.Errorf("the directory holds %v, %v; want %d files", entries, err, n)
	}
}

// die does to a set what the end of its process would.
func (s *Set) die() {
	s.names = nil
	s.Release()
}

func TestGitAndWeRespectEachOther(t *testing.T) {
	repo := gittest.Init(t)
	id := repo.Commit(map[string]string{"a": "a"})
	path := repo.Path(".git/refs/heads/main")
	l, err := Acquire(t.Context(), vfs.OS{}, path, 0)
	check(t, err)
	check(t, Stage(vfs.OS{}, path, Bytes([]byte(id))))
	_, err = repo.Try(nil, "update-ref", "-d", "refs/heads/main")
	errtest.Says(t, err, "main.lock")
	if got := repo.Git("for-each-ref", "--format=%(refname)"); got != "refs/heads/main" {
		t.Errorf("git lists %q", got)
	}
	l.Release()

	git := repo.Command("update-ref", "--stdin")
	in, err := git.StdinPipe()
	check(t, err)
	out, err := git.StdoutPipe()
	check(t, err)
	check(t, git.Start())
	fmt.Fprint(in, "start\ndelete refs/heads/main\nprepare\n")
	_, err = fmt.Fscanf(out, "start: ok\nprepare: ok")
	check(t, err)
	for _, state := range []string{"live", "dead"} {
		if _, err := Acquire(t.Context(), vfs.OS{}, path, time.Millisecond); !errors.Is(err, ErrLocked) {
			t.Errorf("with a %s git's lock: %v", state, err)
		}
		_ = git.Process.Kill()
		_ = git.Wait()
	}
}

func TestDeadLocksAreTakenOver(t *testing.T) {
	dir, fsys := t.TempDir(), vfs.OS{}
	path := func(i int) string { return filepath.Join(dir, strconv.Itoa(i)) }
	set := NewSet(fsys)
	for i := range 3 {
		check(t, set.Add(t.Context(), path(i), 0))
		check(t, Stage(fsys, path(i), Bytes([]byte("unfinished"))))
	}
	if len(set.files) != 1 {
		t.Errorf("three locks use %d descriptors", len(set.files))
	}
	_, err := Acquire(t.Context(), fsys, path(1), 0)
	for _, err := range []error{err, Collect(t.Context(), fsys, path(1)+Suffix), Collect(t.Context(), fsys, stageName(path(1)))} {
		if !errors.Is(err, ErrLocked) {
			t.Errorf("with a live lock: %v", err)
		}
	}
	wantFiles(t, dir, 6)

	set.die()
	l, err := Acquire(t.Context(), fsys, path(1), 0)
	check(t, err)
	check(t, l.Commit([]byte("new")))
	errtest.Says(t, l.Commit([]byte("late")), "already released")
	for _, name := range []string{stageName(path(0)), path(2) + Suffix, stageName(path(2))} {
		check(t, Collect(t.Context(), fsys, name))
	}
	wantFiles(t, dir, 1)
	if data, err := os.ReadFile(path(1)); err != nil || string(data) != "new" {
		t.Errorf("the file holds %q, %v", data, err)
	}
}

func TestWaitingStopsWithTheContext(t *testing.T) {
	fsys := vfs.NewMem()
	l, err := Acquire(t.Context(), fsys, "a", 0)
	check(t, err)
	defer l.Release()
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if _, err := Acquire(ctx, fsys, "a", time.Hour); !errors.Is(err, context.DeadlineExceeded) {
		t.Error(err)
	}
}

func TestOneHolderAtATime(t *testing.T) {
	const writers, rounds = 8, 100
	path := filepath.Join(t.TempDir(), "count")
	check(t, os.WriteFile(path, nil, 0o666))
	var wg sync.WaitGroup
	for range writers {
		wg.Go(func() {
			for i := range rounds {
				l, err := Acquire(t.Context(), vfs.OS{}, path, time.Minute)
				if err != nil {
					t.Error(err)
					return
				}
				info, err := os.Stat(path)
				if err != nil || os.Truncate(path, info.Size()+1) != nil {
					t.Error("cannot count")
				}
				if i%2 == 0 {
					l.set.die()
				}
				l.Release()
			}
		})
	}
	wg.Wait()
	if info, err := os.Stat(path); err != nil || info.Size() != writers*rounds {
		t.Errorf("counted %v, %v", info, err)
	}
}
