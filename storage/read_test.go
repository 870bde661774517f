package storage_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/fstest"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// sameObjects compares every object with what git reads.
func sameObjects(t *testing.T, git *gittest.Repo, repo *storage.Repository) {
	t.Helper()
	var got bytes.Buffer
	for id, err := range repo.Objects(t.Context()) {
		check(t, err)
		info := must(repo.Stat(t.Context(), id))
		fmt.Fprintf(&got, "%s %s %d\n%s\n", id, info.Type, info.Size, must(readString(t.Context(), repo, id)))
	}
	if !bytes.Equal(got.Bytes(), git.Pipe(nil, "cat-file", "--batch", "--batch-all-objects")) {
		t.Error("objects differ from git's")
	}
	var ids []string
	check(t, repo.ReadEach(t.Context(), func(info object.Info, content io.Reader) error {
		ids = append(ids, info.ID.String())
		_, err := io.Copy(io.Discard, object.Verify(info, content))
		return err
	}))
	if slices.Sort(ids); !slices.Equal(ids, git.Objects()) {
		t.Error("ReadEach did not give each object once")
	}
}

func TestAlternatesOfAlternatesAmidLitter(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		base := gittest.History(t, "--object-format="+format)
		middle := gittest.Clone(t, base.Dir, "--shared")
		middle.Commit(map[string]string{"middle": "m"})
		top := gittest.Clone(t, middle.Dir, "--shared")
		top.Commit(map[string]string{"top": "t"})
		top.Git("repack", "-aq")
		top.Commit(map[string]string{"top": "loose"})
		relative := must(filepath.Rel(top.Path(".git/objects"), middle.Path(".git/objects")))
		top.Write(".git/objects/info/alternates", "# comment\n\n/absent\n"+relative)
		base.Write(".git/objects/info/alternates", top.Path(".git/objects")+"\n")
		for _, litter := range []string{"pack/tmp_pack_x", "pack/pack-1.pack", "pack/pack-2.idx", "pack/.tmp-1-pack-3.keep", "ab/tmp_obj_x", "tmp_objdir-x/ab/cd"} {
			top.Write(".git/objects/"+litter, "litter")
		}
		sameObjects(t, top, openRepo(t, top, nil))
	}
}

func TestReadsSurviveRepacks(t *testing.T) {
	git := gittest.History(t)
	repo := openRepo(t, git, nil)
	for round := range 4 {
		git.Commit(map[string]string{"n": fmt.Sprint(round)})
		ids, done := git.Objects(), make(chan struct{})
		var readers sync.WaitGroup
		for range 2 {
			readers.Go(func() {
				for last := false; !last; {
					select {
					case <-done:
						last = true
					default:
					}
					for _, id := range ids {
						if _, err := readString(t.Context(), repo, oid(id)); err != nil {
							t.Error(err)
							return
						}
					}
				}
			})
		}
		git.Git("repack", "-adq")
		close(done)
		readers.Wait()
	}
}

func TestDamageIsNotAbsence(t *testing.T) {
	git := gittest.History(t).Bare()
	id := oid(git.Git("rev-parse", "main:a.txt"))
	content := string(git.Pipe(nil, "cat-file", "blob", id.String()))
	index := must(filepath.Glob(git.Path("objects/pack/*.idx")))[0]
	check(t, os.Chmod(index, 0o644))
	check(t, os.Truncate(index, 100))
	if _, err := openRepo(t, git, nil).Read(t.Context(), id); errors.Is(err, object.ErrNotFound) || !strings.Contains(fmt.Sprint(err), filepath.Base(index)[:45]) {
		t.Errorf("got %v", err)
	}
	if got, err := readString(t.Context(), openRepo(t, git, newSpy(content).options()), id); got != content {
		t.Errorf("the ODB's good copy was not used: %v", err)
	}
}

func TestResolveAgreesWithGit(t *testing.T) {
	git := gittest.History(t)
	git.Git("tag", "-m", "nested", "outer", "v5")
	git.Git("tag", "side", "main~3")
	git.Git("update-ref", "refs/remotes/origin/main", "main~1")
	git.Git("symbolic-ref", "refs/remotes/origin/HEAD", "refs/remotes/origin/main")
	// A blob that shares four digits with HEAD.
	head := git.Git("rev-parse", "HEAD")
	for i := 0; ; i++ {
		if content := fmt.Sprint(i); blobID(content).String()[:4] == head[:4] {
			git.Literally("blob", content)
			break
		}
	}
	repo := openRepo(t, git, nil)
	for _, rev := range []string{
		"HEAD", "@", "@~", "main", "heads/side", "side", "origin", "origin/main", "refs/tags/v1", "v1^{}", "outer^{}", "outer^{tag}", "outer^0",
		"main~2:src/b.go", "main:src/", "main:", "v5:src/deep/é c.md", "main:sub", "main^2", "main^2~3^", "main^^{tree}", "main~0", "v1^{object}",
		head, strings.ToUpper(head[:9]), head[:4], head[:4] + "^0", head[:4] + ":a.txt", head[:3], "v1-3-g" + head[:7], strings.Repeat("2", 40),
		"", "nothing", "main^3", "main~99", "main:absent", "main:a.txt/", "main^{blob}", "main^{", "main~x", "config", "../HEAD", "main~99999999999999999999",
	} {
		want, gitErr := git.Try(nil, "rev-parse", "--verify", rev)
		got, err := repo.Resolve(t.Context(), rev)
		refused := errors.Is(err, storage.ErrUnknownRevision) || errors.Is(err, storage.ErrAmbiguousRevision)
		if gitErr == nil && (err != nil || got.String()+"\n" != string(want)) || gitErr != nil && !refused {
			t.Errorf("%q: got %s, %v; git says %s %v", rev, got, err, want, gitErr)
		}
	}
}

func TestFS(t *testing.T) {
	git := gittest.History(t)
	check(t, os.Symlink("../a.txt", git.Path("src/up")))
	git.Commit(nil)
	files := must(openRepo(t, git, nil).FS(t.Context(), "main"))
	check(t, fstest.TestFS(files, "a.txt", "src/deep/é c.md", "link"))
	if got := must(fs.ReadFile(files, "src/up")); !bytes.Equal(got, must(os.ReadFile(git.Path("a.txt")))) {
		t.Error("src/up is not a.txt")
	}

	for _, c := range []struct{ name, target, cause string }{
		{"out", "../x", fs.ErrNotExist.Error()},
		{"absolute", "/a.txt", fs.ErrNotExist.Error()},
		{"loop", "loop", "too many symbolic links"},
	} {
		check(t, os.Symlink(c.target, git.Path(c.name)))
		git.Commit(nil)
		_, err := must(openRepo(t, git, nil).FS(t.Context(), "main^{tree}")).Open(c.name)
		errtest.Says(t, err, c.cause)
	}
}
