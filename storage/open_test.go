package storage_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

var author = object.Signature{Name: "Test", Email: "test@example.test"}

func commitFiles(t *testing.T, repo *storage.Repository, files map[string]string) object.ID {
	t.Helper()
	req := &storage.CommitRequest{Author: author, Message: "change"}
	for path, content := range files {
		req.Changes = append(req.Changes, storage.Change{Path: path, Content: strings.NewReader(content)})
	}
	id, err := repo.Commit(t.Context(), req)
	check(t, err)
	return id
}

func TestGitWorksInWhatInitMakes(t *testing.T) {
	for _, opts := range []storage.InitOptions{{}, {Bare: true, Branch: "trunk", Format: object.SHA256}} {
		git := gittest.At(t, filepath.Join(t.TempDir(), "new", "r"))
		repo := must(storage.Init(t.Context(), git.Dir, &opts))
		id := commitFiles(t, repo, map[string]string{"a": "1"})
		if got := git.Git("rev-parse", "HEAD"); got != id.String() || (repo.WorkTree() == "") != opts.Bare {
			t.Errorf("HEAD is %s, want %s; work tree %q", got, id, repo.WorkTree())
		}
		if log := git.Git("reflog"); (log == "") != opts.Bare {
			t.Errorf("bare %t, reflog %q", opts.Bare, log)
		}
		git.Fsck()
		check(t, repo.Close())
		if _, err := storage.Init(t.Context(), git.Dir, &opts); !errors.Is(err, fs.ErrExist) {
			t.Errorf("second Init: %v", err)
		}
		if _, err := repo.Read(t.Context(), id); !errors.Is(err, fs.ErrClosed) {
			t.Errorf("read after Close: %v", err)
		}
	}
}

func TestOtherRefStores(t *testing.T) {
	for _, opts := range []storage.InitOptions{{RefFormat: "reftable"}, {Options: storage.Options{Refs: refs.NewMemory()}}} {
		git := gittest.At(t, t.TempDir())
		first := must(storage.Init(t.Context(), git.Dir, &opts))
		id := commitFiles(t, first, map[string]string{"a": "1"})
		check(t, first.Close())
		if head := must(openRepo(t, git, &opts.Options).Ref(t.Context(), "HEAD")); head.ID != id || head.Target != "refs/heads/main" {
			t.Errorf("HEAD is %v", head)
		}
		if opts.Refs == nil {
			continue
		}
		// Whoever cannot see the refs would prune every object.
		_, err := git.Try(nil, "gc")
		errtest.Says(t, err, "refstorage")
		if _, err := storage.Open(t.Context(), git.Dir, nil); err == nil || !strings.Contains(err.Error(), "Options.Refs") {
			t.Errorf("Open without the store: %v", err)
		}
	}
}

func TestLayouts(t *testing.T) {
	main := gittest.History(t)
	linked := gittest.At(t, filepath.Join(t.TempDir(), "linked"))
	main.Git("worktree", "add", "-q", linked.Dir, "side")
	main.Git("config", "extensions.worktreeConfig", "true")
	linked.Git("config", "--worktree", "a.b", "mine")
	apart := gittest.Clone(t, main.Dir, "--separate-git-dir", filepath.Join(t.TempDir(), "apart"))

	for _, git := range []*gittest.Repo{main, linked, apart, main.Bare()} {
		for _, from := range []string{git.Dir, git.Path("src/deep"), git.Path("refs/heads")} {
			if _, err := os.Stat(from); err != nil {
				continue
			}
			repo := must(storage.Discover(t.Context(), from, nil))
			value, _ := must(repo.Config(t.Context())).Get("a.b")
			head := must(repo.Resolve(t.Context(), "HEAD"))
			if repo.Dir() != git.Git("rev-parse", "--absolute-git-dir") || head.String() != git.Git("rev-parse", "HEAD") || (value == "mine") != (git == linked) {
				t.Errorf("from %s: dir %s, HEAD %s, a.b %q", from, repo.Dir(), head, value)
			}
			check(t, repo.Close())
		}
	}
	if got := must(openRepo(t, linked, nil).CheckedOut(t.Context())); !slices.Equal(got, []string{"refs/heads/main", "refs/heads/side"}) {
		t.Errorf("checked out: %v", got)
	}
	if _, err := storage.Open(t.Context(), main.Path("src"), nil); !errors.Is(err, storage.ErrNotRepository) {
		t.Errorf("Open searched upwards: %v", err)
	}
}

func TestExtensions(t *testing.T) {
	for config, want := range map[string]string{
		"[core]repositoryformatversion=1\n[extensions]teleport=on":       "teleport",
		"[core]repositoryformatversion=0\n[extensions]teleport=on":       "",
		"[core]repositoryformatversion=0\n[extensions]objectFormat=sha1": "objectformat",
		"[core]repositoryformatversion=2":                                "version 2",
		"\ufeff[CORE]\r\n\tBare\r\n[odb \"x\"]cacheSize = lots":          "",
	} {
		git := gittest.Init(t, "--bare")
		git.Write("config", config)
		repo, err := storage.Open(t.Context(), git.Dir, nil)
		_, gitErr := git.Try(nil, "rev-parse")
		if (err == nil) != (gitErr == nil) || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: we say %v, git says %v", config, err, gitErr)
		} else if err == nil {
			check(t, repo.Close())
		}
	}
}

func TestConfigFollowsItsFiles(t *testing.T) {
	git := gittest.Init(t, "--bare")
	repo := openRepo(t, git, &storage.Options{Config: []string{"a.c=override"}})
	git.Git("config", "include.path", "more")
	must(repo.Config(t.Context()))
	git.Write("more", "[a]b=included\nc=lost")
	c := must(repo.Config(t.Context()))
	if got := slices.Concat(c.All("a.b"), c.All("A.C")); !slices.Equal(got, []string{"included", "lost", "override"}) {
		t.Errorf("got %v", got)
	} else if c != must(repo.Config(t.Context())) {
		t.Error("unchanged files were read again")
	}

	const awkward = " a\"b\\\n[x] #;"
	check(t, repo.EditConfig(t.Context(), func(e *storage.ConfigEdit) error {
		e.Set("odb.x y.url", awkward)
		return nil
	}))
	err := repo.EditConfig(t.Context(), func(e *storage.ConfigEdit) error {
		e.Unset("odb.x y.url")
		e.Set("no-section", "v")
		return nil
	})
	errtest.Says(t, err, "no-section")
	if got := git.Git("config", "odb.x y.url"); got != awkward {
		t.Errorf("git reads %q; the bad edit gave %v", got, err)
	}
}

// Without the setting, the wait would end in refs.ErrLocked after a second.
func TestConfigLengthensTheWaitForALock(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	repo := openRepo(t, git, &storage.Options{Config: []string{"core.filesRefLockTimeout=-1"}})
	id := commitFiles(t, repo, map[string]string{"a": "1"})
	git.Write("refs/heads/held.lock", "")
	synctest.Test(t, func(t *testing.T) {
		time.AfterFunc(3*time.Second, func() { _ = os.Remove(git.Path("refs/heads/held.lock")) })
		check(t, repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/held", New: id}}}))
	})
}

func TestPacksElsewhereAreRecorded(t *testing.T) {
	git, opts := gittest.At(t, t.TempDir()), storage.Options{Packs: pack.NewMemory()}
	repo := must(storage.Init(t.Context(), git.Dir, &storage.InitOptions{Bare: true, Options: opts}))
	id := commitFiles(t, repo, nil)
	must(repo.GC(t.Context(), nil))
	check(t, repo.Close())
	must(openRepo(t, git, &opts).ReadCommit(t.Context(), id))
	_, err := storage.InitMemory(t.Context(), &storage.InitOptions{Options: opts})
	errtest.Says(t, err, "Options.Packs has another repository's files")
	_, err = git.Try(nil, "gc")
	errtest.Says(t, err, "gitkeelpacks")
	for dir, opts := range map[string]*storage.Options{git.Dir: nil, gittest.Init(t).Dir: &opts} {
		if _, err := storage.Open(t.Context(), dir, opts); err == nil || !strings.Contains(err.Error(), "Options.Packs") {
			t.Errorf("got %v", err)
		}
	}
}

func TestARefStoreServesOneRepository(t *testing.T) {
	opts := storage.Options{Refs: refs.NewMemory()}
	repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Options: opts, Branch: "trunk"}))
	defer repo.Close()
	_, errFork := repo.Fork(t.Context(), "fork.git", &storage.ForkOptions{Options: opts})
	_, errInit := storage.InitMemory(t.Context(), &storage.InitOptions{Options: opts})
	errtest.Says(t, errFork, "Options.Refs is in use")
	errtest.Says(t, errInit, "Options.Refs has another repository's refs")
	if head := must(repo.Ref(t.Context(), "HEAD")); head.Target != "refs/heads/trunk" {
		t.Errorf("HEAD is %+v", head)
	}
}

func TestEditConfigLeavesARepositoryThatOpens(t *testing.T) {
	git := gittest.Init(t, "--object-format=sha256")
	repo := openRepo(t, git, nil)
	for _, c := range []struct{ key, value, cause string }{
		{"core.bare", "maybe", "is not a boolean"},
		{"core.repositoryFormatVersion", "0", "needs core.repositoryFormatVersion 1"},
		{"extensions.unknown", "1", "unknown extension"},
		{"extensions.refStorage", "reftable", "extensions.refStorage cannot change"},
		{"extensions.gitkeelPacks", "yes", "extensions.gitkeelPacks cannot change"},
		{"extensions.objectFormat", "sha1", "extensions.objectFormat cannot change"},
		{"core.sharedRepository", "friends", "core.sharedRepository is"},
		{"core.packedRefsTimeout", "soon", "is not a number"},
	} {
		err := repo.EditConfig(t.Context(), func(e *storage.ConfigEdit) error { e.Set(c.key, c.value); return nil })
		errtest.Says(t, err, c.cause)
	}
	openRepo(t, git, nil)
}

func TestTheWrongRefStoreDoesNotOpen(t *testing.T) {
	dir, empty := t.TempDir(), refs.NewMemory()
	check(t, must(storage.Init(t.Context(), dir, &storage.InitOptions{Options: storage.Options{Refs: refs.NewMemory()}})).Close())
	if _, err := storage.Open(t.Context(), dir, &storage.Options{Refs: empty}); err == nil || !strings.Contains(err.Error(), "no HEAD") {
		t.Errorf("got %v", err)
	}
	errtest.Says(t, refs.Copy(t.Context(), refs.NewMemory(), empty), "the source has none")
}

func TestSuppliedStoresServeOneDirectory(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string]storage.Options{
		"packs":          {Packs: pack.NewMemory()},
		"refs and packs": {Refs: refs.NewMemory(), Packs: pack.NewMemory()},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			first, second := filepath.Join(dir, "first.git"), filepath.Join(dir, "second.git")
			check(t, must(storage.Init(t.Context(), first, &storage.InitOptions{Options: opts, Bare: true})).Close())
			_, err := storage.Init(t.Context(), second, &storage.InitOptions{Options: opts, Bare: true})
			wantError(t, err, "the store in Options.")

			check(t, os.CopyFS(second, os.DirFS(first)))
			_, err = storage.Open(t.Context(), second, &opts)
			wantError(t, err, "belongs to the repository at", "first.git")

			// Once the first is gone, the copy is the repository.
			check(t, os.RemoveAll(first))
			check(t, must(storage.Open(t.Context(), second, &opts)).Close())
			check(t, os.CopyFS(first, os.DirFS(second)))
			_, err = storage.Open(t.Context(), first, &opts)
			wantError(t, err, "second.git")
		})
	}
}
