package refs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, gitDir string, f object.Format, opts *FilesOptions) *Files {
	s, err := OpenFiles(t.Context(), gitDir, f, opts)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func apply(t *testing.T, s Store, updates ...Update) {
	t.Helper()
	check(t, s.Apply(t.Context(), Transaction{Updates: updates}))
}

func rev(t *testing.T, repo *gittest.Repo, name string) object.ID {
	id, err := object.ParseID(repo.Git("rev-parse", name))
	check(t, err)
	return id
}

func read(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	check(t, err)
	return string(data)
}

// small has the branches main and side, and the annotated tags v1 and, of that, v2.
func small(t *testing.T, f object.Format) *gittest.Repo {
	repo := gittest.Init(t, "--object-format="+f.String())
	repo.Commit(map[string]string{"a": "1"})
	repo.Git("branch", "side")
	repo.Commit(map[string]string{"a": "2"})
	repo.Git("tag", "-m", "one", "v1")
	repo.Git("tag", "-m", "two", "v2", "v1")
	return repo
}

// sameAsGit compares a listing with git's, and each Get with the listing.
func sameAsGit(t *testing.T, s Store, repo *gittest.Repo) {
	t.Helper()
	var lines []string
	for ref, err := range s.List(t.Context(), "") {
		check(t, err)
		if got, err := s.Get(t.Context(), ref.Name); err != nil || got != ref {
			t.Errorf("Get = %v, %v; List has %v", got, err, ref)
		}
		end, err := Resolve(t.Context(), s, ref.Name)
		check(t, err)
		lines = append(lines, fmt.Sprintf("%s %s %s", ref.Name, end.ID, ref.Target))
	}
	if got, want := strings.Join(lines, "\n"), repo.Git("for-each-ref", "--format=%(refname) %(objectname) %(symref)"); got != want {
		t.Errorf("listed\n%s\ngit lists\n%s", got, want)
	}
}

// tree lists all that is below dir.
func tree(t *testing.T, dir string) (paths []string) {
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, err error) error {
		paths = append(paths, path)
		return err
	}))
	return paths
}

func TestCompactWritesWhatGitWould(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		repo := small(t, f)
		repo.Git("update-ref", "refs/remotes/origin/deep/er", "main")
		repo.Git("symbolic-ref", "refs/remotes/origin/HEAD", "refs/heads/main")
		repo.Git("update-ref", "refs/bisect/bad", "main")
		s := open(t, repo.Path(".git"), f, nil)
		sameAsGit(t, s, repo)
		peeled := repo.Git("show-ref", "-d")

		check(t, s.Compact(t.Context(), nil))
		if got := repo.Git("show-ref", "-d"); got != peeled {
			t.Errorf("packed without peeling, git shows\n%s", got)
		}
		check(t, s.Compact(t.Context(), func(_ context.Context, id object.ID) (object.ID, error) {
			return rev(t, repo, id.String()+"^{}"), nil
		}))
		ours, files := read(t, s.packedPath), tree(t, repo.Path(".git/refs"))
		repo.Git("pack-refs", "--all")
		if theirs := read(t, s.packedPath); ours != theirs || !slices.Equal(files, tree(t, repo.Path(".git/refs"))) {
			t.Errorf("packed\n%sleaving %v; git packs\n%s", ours, files, theirs)
		}
		sameAsGit(t, s, repo)
		if ref, err := s.Get(t.Context(), "refs/tags/v2"); err != nil || ref.Peeled != rev(t, repo, "main") {
			t.Errorf("Get = %v, %v", ref, err)
		}

		apply(t, s, Update{Name: "refs/tags/v1", Old: rev(t, repo, "v1")})
		if got := read(t, s.packedPath); strings.Count(got, "^") != 1 || strings.Contains(got, "v1") {
			t.Errorf("after deleting a tag:\n%s", got)
		}
		repo.Fsck()
	}
}

func TestManyRefsArePacked(t *testing.T) {
	repo := small(t, object.SHA1)
	s, tag := open(t, repo.Path(".git"), object.SHA1, nil), rev(t, repo, "v2")
	for _, peeled := range []object.ID{rev(t, repo, "main"), {}} {
		var updates []Update
		for i := range 100 {
			updates = append(updates, Update{Name: fmt.Sprint("refs/tags/v", i), New: tag, Peeled: peeled, Force: true})
		}
		apply(t, s, updates...)
		sameAsGit(t, s, repo)
		if n, loose := strings.Count(repo.Git("show-ref", "-d"), "^{}"), tree(t, repo.Path(".git/refs/tags")); n != 100 || len(loose) != 1 {
			t.Errorf("git peels %d tags; loose are %v", n, loose)
		}
	}
}

func TestPackedRefsAsPeopleSaveThem(t *testing.T) {
	repo := small(t, object.SHA1)
	repo.Git("pack-refs", "--all")
	good := read(t, repo.Path(".git/packed-refs"))
	header, body, _ := strings.Cut(good, "\n")
	branches, tags := body[:strings.Index(body, "side\n")+5], body[strings.Index(body, "side\n")+5:]
	for name, text := range map[string]string{
		"empty":          "",
		"only a header":  header + "\n",
		"no header":      body,
		"unsorted":       "# pack-refs with: peeled \n" + tags + branches,
		"tabs":           strings.ReplaceAll(good, " refs/", "\trefs/"),
		"upper case ids": strings.ToUpper(body[:40]) + body[40:],
		"BOM":            "\xef\xbb\xbf" + good,
		"CRLF":           strings.ReplaceAll(good, "\n", "\r\n"),
		"CRLF, no tags":  strings.ReplaceAll(header+"\n"+branches, "\n", "\r\n"),
		"no newline":     strings.TrimSuffix(good, "\n"),
		"blank line":     good + "\n",
		"comment":        "# mine\n" + body,
		"stray peel":     header + "\n^" + body[:40] + "\n" + body,
	} {
		t.Run(name, func(t *testing.T) {
			repo.Write(".git/packed-refs", text)
			s := open(t, repo.Path(".git"), object.SHA1, nil)
			if out, err := repo.Command("for-each-ref").CombinedOutput(); err == nil && !strings.Contains(string(out), "warning") {
				sameAsGit(t, s, repo)
				return
			}
			var last error
			for _, last = range s.List(t.Context(), "") {
			}
			if _, err := s.Get(t.Context(), "refs/heads/main"); !errors.Is(last, object.ErrCorrupt) || errors.Is(err, ErrNotFound) {
				t.Errorf("git complains, but List ends with %v, and Get gives %v", last, err)
			}
		})
	}
}

func TestTruncatedWhileMapped(t *testing.T) {
	dir := t.TempDir()
	text := peeledAll.header()
	for i := range 500 {
		text += fmt.Sprintf("%040x refs/tags/%03d\n", i+1, i)
	}
	check(t, os.WriteFile(filepath.Join(dir, "packed-refs"), []byte(text), 0o666))
	s := open(t, dir, object.SHA1, nil)
	var last error
	for _, last = range s.List(t.Context(), "") {
		check(t, errors.Join(s.Close(), os.Truncate(s.packedPath, 0)))
	}
	errtest.Says(t, last, "truncated")
}

func TestOddLooseRefs(t *testing.T) {
	repo := small(t, object.SHA1)
	repo.Git("pack-refs", "--all")
	s, main := open(t, repo.Path(".git"), object.SHA1, nil), rev(t, repo, "main")
	id := main.String()
	for _, text := range []string{id, id + "\r\n", id + " more\n", strings.ToUpper(id), "ref:refs/heads/main", "ref: \trefs/heads/main \r\n"} {
		repo.Write(".git/refs/heads/side", text)
		sameAsGit(t, s, repo)
	}
	repo.Write(".git/refs/heads/.hidden", "x")
	for _, text := range []string{"", "\n", " " + id, id + "x", id[1:], "\xef\xbb\xbf" + id, strings.Repeat("0", 40), "ref: ../../config"} {
		repo.Write(".git/refs/heads/side", text)
		if _, err := s.Get(t.Context(), "refs/heads/side"); !errors.Is(err, object.ErrCorrupt) || !strings.Contains(err.Error(), "refs/heads/side") {
			t.Errorf("Get of %q: %v", text, err)
		}
		check(t, s.Compact(t.Context(), nil))
		var got []string
		for ref, err := range s.List(t.Context(), "") {
			got = append(got, fmt.Sprint(ref.Name, " ", err == nil))
		}
		if want := []string{"refs/heads/main true", "refs/heads/side false", "refs/tags/v1 true", "refs/tags/v2 true"}; !slices.Equal(got, want) {
			t.Errorf("List with %q: %v", text, got)
		}
		if err := s.Apply(t.Context(), Transaction{Updates: []Update{{Name: "refs/heads/side", New: main}}}); !errors.Is(err, object.ErrCorrupt) {
			t.Errorf("creating over %q: %v", text, err)
		}
	}
	apply(t, s, Update{Name: "refs/heads/side", Force: true})
	sameAsGit(t, s, repo)
}

func TestNothingIsLeftOrInTheWay(t *testing.T) {
	repo := small(t, object.SHA1)
	s := open(t, repo.Path(".git"), object.SHA1, &FilesOptions{Reflog: ReflogAll, LockTimeout: time.Millisecond})
	main, before := rev(t, repo, "main"), tree(t, repo.Path(".git"))
	try := func(want error, updates ...Update) {
		t.Helper()
		if err := s.Apply(t.Context(), Transaction{Updates: updates}); !errors.Is(err, want) {
			t.Errorf("Apply: %v, want %v", err, want)
		}
	}
	try(ErrConflict, Update{Name: "refs/a/b/c", New: main}, Update{Name: "refs/heads/d/e", Old: main})
	try(ErrInvalidName, Update{Name: "refs/a/" + strings.Repeat("x", 300), New: main})
	try(nil, Update{Name: "refs/heads/d/e", New: main})
	try(nil, Update{Name: "refs/heads/d/e", Old: main})
	if after := tree(t, repo.Path(".git")); !slices.Equal(before, after) {
		t.Errorf("the repository held\n%v\nand now\n%v", before, after)
	}

	repo.Write(".git/refs/heads/d/e/f.lock", "")
	repo.Write(".git/logs/refs/heads/d/stale", "")
	try(ErrLocked, Update{Name: "refs/heads/d", New: main})
	try(ErrLocked, Update{Name: "refs/heads/d/e/f", New: main})
	check(t, os.Chmod(repo.Path(".git/refs/heads/d/e/f.lock"), 0o444)) // Now a dead gitkeel's.
	try(nil, Update{Name: "refs/heads/d", New: main})
	repo.Write(".git/packed-refs.lock", "")
	try(ErrLocked, Update{Name: "refs/heads/d", Old: main})
	sameAsGit(t, s, repo)
}

func TestLinkedWorkTree(t *testing.T) {
	repo := small(t, object.SHA1)
	linked := gittest.At(t, filepath.Join(t.TempDir(), "w"))
	repo.Git("worktree", "add", "-q", linked.Dir, "side")
	repo.Git("update-ref", "refs/bisect/main-only", "main")
	first := open(t, repo.Path(".git"), object.SHA1, nil)
	s := open(t, repo.Path(".git/worktrees/w"), object.SHA1, &FilesOptions{CommonDir: repo.Path(".git")})
	main := rev(t, repo, "main")
	private, err := object.ParseID(repo.Literally("blob", "private"))
	check(t, err)
	apply(t, s, Update{Name: "refs/worktree/x", New: private}, Update{Name: "refs/heads/shared", New: main})
	check(t, s.Compact(t.Context(), nil))
	sameAsGit(t, s, linked)
	sameAsGit(t, first, repo)
	if head, err := s.Get(t.Context(), "HEAD"); err != nil || head.Target != "refs/heads/side" {
		t.Errorf("HEAD is %v, %v", head, err)
	}

	roots := map[object.ID]bool{}
	for id, err := range first.Roots(t.Context()) {
		check(t, err)
		roots[id] = true
	}
	if len(roots) != 3 || !roots[private] || !roots[main] || !roots[rev(t, repo, "side")] {
		t.Errorf("roots are %v", roots)
	}
	repo.Write(".git/worktrees/w/HEAD", "broken")
	for _, err = range first.Roots(t.Context()) {
	}
	if !errors.Is(err, object.ErrCorrupt) {
		t.Errorf("with a broken HEAD, Roots ends with %v", err)
	}
}

// afterListing runs a function once, when a directory has been read.
type afterListing struct {
	vfs.FS
	run func()
}

func (a *afterListing) ReadDir(name string) ([]fs.DirEntry, error) {
	entries, err := a.FS.ReadDir(name)
	if run := a.run; run != nil {
		a.run = nil
		run()
	}
	return entries, err
}

// A transaction of many refs writes packed-refs and then removes their loose
// files. Until then the loose value holds, even if it is newer than the listing.
func TestListShowsNoValueThatALooseFileHides(t *testing.T) {
	repo := small(t, object.SHA1)
	repo.Git("pack-refs", "--all")
	fsys, current := &afterListing{FS: vfs.OS{}}, rev(t, repo, "side")
	fsys.run = func() {
		repo.Write(".git/refs/heads/main", current.String())
		repo.Write(".git/next", repo.Git("rev-parse", "v1")+" refs/heads/main\n")
		check(t, os.Rename(repo.Path(".git/next"), repo.Path(".git/packed-refs")))
	}
	s, err := OpenFiles(t.Context(), repo.Path(".git"), object.SHA1, vfs.On(fsys, &FilesOptions{}))
	check(t, err)
	defer s.Close()
	var got []object.ID
	for ref, err := range s.List(t.Context(), "refs/heads/") {
		check(t, err)
		got = append(got, ref.ID)
	}
	if !slices.Equal(got, []object.ID{current}) {
		t.Errorf("got %v, want %v", got, current)
	}
}
