package reftable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/reftabledir"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

const branch = "refs/heads/main"

var one, two, three = oid(object.SHA1, "1"), oid(object.SHA1, "2"), oid(object.SHA1, "3")

func open(fsys vfs.FS, t *testing.T, gitDir string, opts *Options) *Store {
	if opts == nil || opts.CommonDir == "" {
		check(t, reftabledir.Init(fsys, gitDir))
	}
	s, err := Open(t.Context(), gitDir, object.SHA1, vfs.On(fsys, cmp.Or(opts, &Options{})))
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func set(t *testing.T, s *Store, name string, id object.ID) {
	t.Helper()
	check(t, s.Apply(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: name, New: id, Force: true}}}))
}

func point(t *testing.T, s *Store, target string) {
	check(t, s.Apply(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Target: target, Force: true}}}))
}

func tables(t *testing.T, s *Store) merged {
	v, err := s.shared.current()
	check(t, err)
	t.Cleanup(v.Release)
	return v.Value
}

func wantLog(t *testing.T, s *Store, name string, want ...object.ID) {
	t.Helper()
	var got []object.ID
	for e, err := range s.Reflog(t.Context(), name) {
		check(t, err)
		got = append(got, e.New)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the reflog of %s is %v, want %v", name, got, want)
	}
}

func TestOldGitSeesARepository(t *testing.T) {
	repo := gittest.At(t, t.TempDir())
	repo.Write("objects/info/packs", "")
	repo.Write("config", "[core]\nrepositoryformatversion = 1\nbare = true\n[extensions]\nrefStorage = reftable\n")
	s := open(vfs.OS{}, t, repo.Dir, nil)
	point(t, s, branch)
	check(t, Init(t.Context(), repo.Dir))
	if head, err := s.Get(t.Context(), "HEAD"); err != nil || head.Target != branch {
		t.Errorf("after a second Init, HEAD is %v, %v", head, err)
	}
	if out, err := repo.Try(nil, "symbolic-ref", "HEAD"); string(out) != branch+"\n" && !strings.Contains(fmt.Sprint(err), "refstorage") {
		t.Errorf("git neither reads it nor names the extension: %s, %v", out, err)
	}
}

func TestReflogs(t *testing.T) {
	ctx, mem := t.Context(), vfs.NewMem()
	s := open(mem, t, "git", &Options{Reflog: refs.ReflogBranches})
	point(t, s, branch)
	set(t, s, branch, one)
	set(t, s, branch+"2", three)
	set(t, s, "refs/tags/v1", one)
	check(t, open(mem, t, "git", nil).Apply(ctx, refs.Transaction{
		Updates: []refs.Update{{Name: branch, Old: one, New: two}},
		Message: strings.Repeat("long ", 5000),
	}))
	wantLog(t, s, branch, two, one)
	wantLog(t, s, "refs/tags/v1")
	set(t, s, branch, object.ID{})
	for range 2 {
		wantLog(t, s, branch)
		wantLog(t, s, branch+"2", three)
		wantLog(t, s, "HEAD", object.ID{}, two, one)
		check(t, s.Compact(ctx, nil))
	}
}

func TestLongestNames(t *testing.T) {
	s := open(vfs.NewMem(), t, "git", &Options{Reflog: refs.ReflogAll})
	long := strings.Repeat("x", 5000)
	tx := refs.Transaction{Message: long, Who: object.Signature{Name: long, Email: long}}
	name := func(i int) string { return fmt.Sprintf("refs/%02d%s", i, long[:1993]) }
	for i := range 20 {
		tx.Updates = append(tx.Updates, refs.Update{Name: name(i), New: one}, refs.Update{Name: name(50 + i), Target: name(i)})
	}
	check(t, s.Apply(t.Context(), tx))
	wantLog(t, s, name(7), one)
}

func TestStackStaysGeometric(t *testing.T) {
	const count = 5000
	ctx, mem := t.Context(), vfs.NewMem()
	s := open(mem, t, "git", nil)
	for i := range count {
		set(t, s, fmt.Sprint("refs/tags/", i), one)
		if n := len(tables(t, s)); n > bits.Len(uint(i))+1 {
			t.Fatalf("%d tables after %d updates", n, i+1)
		}
	}
	if files, err := mem.ReadDir(s.shared.dir); err != nil || len(files) != len(tables(t, s))+1 {
		t.Errorf("the directory holds %v, %v", files, err)
	}
	set(t, s, "refs/tags/0", object.ID{})
	check(t, s.Compact(ctx, func(context.Context, object.ID) (object.ID, error) { return two, nil }))
	if m := tables(t, s); len(m) != 1 || len(keys(t, m, blockRef, "")) != count-1 || m[0].min != 1 || m[0].max != count+1 {
		t.Errorf("compacted to %d tables, the first %+v", len(m), m[0].header)
	}
	if ref, err := s.Get(ctx, "refs/tags/1"); err != nil || ref.Peeled != two {
		t.Errorf("Get = %v, %v", ref, err)
	}
}

func TestUpdatesGoOnDuringCompaction(t *testing.T) {
	s := open(vfs.NewMem(), t, "git", nil)
	set(t, s, branch, one)
	check(t, s.Compact(t.Context(), func(_ context.Context, id object.ID) (object.ID, error) {
		set(t, s, branch, object.ID{})
		set(t, s, "refs/heads/new", two)
		return id, s.Compact(t.Context(), nil)
	}))
	if _, err := s.Get(t.Context(), branch); !errors.Is(err, refs.ErrNotFound) {
		t.Errorf("a deleted ref came back: %v", err)
	}
	if ref, err := s.Get(t.Context(), "refs/heads/new"); ref.ID != two {
		t.Errorf("Get = %v, %v", ref, err)
	}
}

func TestGitsLocksAreRespected(t *testing.T) {
	s := open(vfs.OS{}, t, t.TempDir(), &Options{LockTimeout: time.Millisecond})
	set(t, s, branch, one)
	first := tables(t, s)[0]
	check(t, os.WriteFile(s.shared.path(first.name+".lock"), nil, 0o666))
	set(t, s, branch, two)
	if check(t, s.Compact(t.Context(), nil)); tables(t, s)[0] != first {
		t.Error("a locked table was merged")
	}
	check(t, os.WriteFile(s.shared.path(listName+".lock"), nil, 0o666))
	if err := s.Apply(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: branch, Old: two}}}); !errors.Is(err, refs.ErrLocked) {
		t.Error(err)
	}
}

func TestALossIsNotAbsence(t *testing.T) {
	for _, list := range []string{"", "gone.ref\n", "../HEAD\n"} {
		dir := t.TempDir()
		s, path := open(vfs.OS{}, t, dir, nil), filepath.Join(dir, dirName, listName)
		if check(t, os.Remove(path)); list != "" {
			check(t, os.WriteFile(path, []byte(list), 0o666))
		}
		if _, err := s.Get(t.Context(), branch); !errors.Is(err, object.ErrCorrupt) {
			t.Errorf("with the list %q: %v", list, err)
		}
	}
}

func TestLinkedWorkTree(t *testing.T) {
	ctx, mem := t.Context(), vfs.NewMem()
	first := open(mem, t, "git", nil)
	linked := open(mem, t, "git/worktrees/w", &Options{CommonDir: "git", Reflog: refs.ReflogBranches})
	point(t, linked, branch)
	set(t, linked, branch, one)
	set(t, linked, "refs/worktree/linked", two)
	set(t, first, "refs/bisect/first", three)
	wantLog(t, linked, "HEAD", one)
	wantLog(t, first, "HEAD")
	wantLog(t, first, branch, one)
	for s, want := range map[*Store][]string{first: {"refs/bisect/first", branch}, linked: {branch, "refs/worktree/linked"}} {
		var names []string
		for ref, err := range s.List(ctx, "") {
			check(t, err)
			names = append(names, ref.Name)
		}
		roots := map[object.ID]bool{}
		for id, err := range s.Roots(ctx) {
			check(t, err)
			roots[id] = true
		}
		if !slices.Equal(names, want) || len(roots) != 3 {
			t.Errorf("listed %v, want %v; roots are %v", names, want, roots)
		}
	}
}
