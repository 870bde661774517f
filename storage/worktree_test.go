//go:build unix

package storage_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func addWorkTree(t *testing.T, git *gittest.Repo) *gittest.Repo {
	linked := gittest.At(t, filepath.Join(t.TempDir(), "linked"))
	git.Git("worktree", "add", "-q", linked.Dir)
	return linked
}

func TestWorkTreesShareOneODB(t *testing.T) {
	t.Parallel()
	const shelf = `odb() { s=%s; mkdir -p $s; case $1 in
		init) echo capability=get_raw_obj; echo capability=put_raw_obj;;
		get_raw_obj) cat $s/$2;; put_raw_obj) cat >$s/$2;; esac; }; odb`
	for _, setting := range []string{
		"url=dir:media", "url=dir:.git/media",
		"scriptCommand=" + fmt.Sprintf(shelf, "shelf"), "scriptCommand=" + fmt.Sprintf(shelf, "$GIT_DIR/shelf"),
	} {
		git := gittest.Init(t)
		git.Commit(map[string]string{".gitattributes": "*.bin odb=m\n", "a.bin": "large"})
		linked, opts := addWorkTree(t, git), &storage.Options{RunHelpers: true, Config: []string{"odb.m." + setting, "odb.m.cacheSize=0"}}
		if stats := must(openRepo(t, linked, opts).Offload(t.Context(), nil)); stats.Objects != 1 {
			t.Fatalf("%s: offloaded %+v", setting, stats)
		}
		git.Git("worktree", "remove", "--force", linked.Dir)
		if got, err := readString(t.Context(), openRepo(t, git, opts), blobID("large")); got != "large" {
			t.Errorf("%s: got %q, %v", setting, got, err)
		}
	}
}

func TestGCKeepsWhatUnusualIndexesHold(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	git.Commit(map[string]string{"a": "1"})
	git.Write("intended", "later")
	git.Git("add", "-N", "intended")
	linked := addWorkTree(t, git)
	linked.Write("staged", "only here")
	linked.Git("add", "staged")
	admin, moved := git.Path(".git/worktrees/linked"), filepath.Join(t.TempDir(), "admin")
	git.Write(".git/worktrees/linked/commondir", git.Path(".git"))
	check(t, errors.Join(os.Rename(admin, moved), os.Symlink(moved, admin)))

	must(openRepo(t, git, nil).GC(t.Context(), &storage.GCOptions{Prune: "now"}))
	git.Fsck()
	linked.Git("show", ":staged")
}

func TestGCPrunesNothingIfTheRefStoreKnowsNoWorkTrees(t *testing.T) {
	t.Parallel()
	git, store := gittest.History(t), refs.NewMemory()
	addWorkTree(t, git)
	files := must(refs.OpenFiles(t.Context(), git.Path(".git"), object.SHA1, nil))
	check(t, errors.Join(refs.Copy(t.Context(), store, files), files.Close()))
	git.Literally("blob", "perhaps a work tree's")
	git.Git("config", "core.repositoryFormatVersion", "1")
	git.Git("config", "extensions.refStorage", "external")
	stats := must(openRepo(t, git, &storage.Options{Refs: store}).GC(t.Context(), &storage.GCOptions{Prune: "now"}))
	errtest.Says(t, stats.NotPruned, "does not know the HEADs of linked work trees")
	if stats.Pruned > 0 {
		t.Errorf("got %+v", stats)
	}
}

// This is the layout of git's contrib/workdir.
func TestLinkedRefFilesStayShared(t *testing.T) {
	t.Parallel()
	git := gittest.History(t)
	other := gittest.At(t, t.TempDir())
	for _, name := range []string{"config", "refs", "objects", "packed-refs"} {
		check(t, os.Symlink(git.Path(".git/"+name), other.Path(name))) // There is no packed-refs yet.
	}
	other.Write("HEAD", "ref: refs/heads/main\n")
	repo := openRepo(t, other, nil)
	check(t, repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/tags/v1", Force: true}}}))
	want := git.Refs()
	must(repo.GC(t.Context(), nil))
	if got := git.Refs(); got != want {
		t.Errorf("gc left\n%s\nof\n%s", got, want)
	}
	check(t, repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/side", Force: true}}}))
	if git.Git("branch", "--list", "side") != "" {
		t.Error("a deleted branch is still there")
	}
}

func TestBranchStaysCheckedOutDuringARebaseOrBisection(t *testing.T) {
	t.Parallel()
	git := gittest.History(t)
	repo := openRepo(t, git, nil)
	for _, steps := range [][2]string{{"rebase --exec false HEAD~2", "rebase --abort"}, {"bisect start main v1", "bisect reset"}} {
		_, _ = git.Try(nil, strings.Fields(steps[0])...)
		if got := must(repo.CheckedOut(t.Context())); git.Git("branch", "--show-current") != "" || !slices.Equal(got, []string{"refs/heads/main"}) {
			t.Errorf("%s: got %q", steps[0], got)
		}
		git.Git(strings.Fields(steps[1])...)
	}
}

func TestHeadMayBeASymbolicLink(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	git.Commit(map[string]string{"a": "1"})
	git.Git("pack-refs", "--all")
	check(t, errors.Join(os.Remove(git.Path(".git/HEAD")), os.Symlink("refs/heads/main", git.Path(".git/HEAD"))))
	if id := commitFiles(t, openRepo(t, git, nil), map[string]string{"a": "2"}); git.Git("rev-parse", "main") != id.String() {
		t.Error("the commit is not on main")
	}
}
