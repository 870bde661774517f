package storage_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
)

func collect(t *testing.T, repo *storage.Repository, prune string) storage.GCStats {
	t.Helper()
	stats, err := repo.GC(t.Context(), &storage.GCOptions{Prune: prune})
	check(t, err)
	return stats
}

func filesIn(git *gittest.Repo, pattern string) []string {
	return must(filepath.Glob(git.Path(pattern)))
}

func packFiles(git *gittest.Repo, ext string) []string { return filesIn(git, "objects/pack/*"+ext) }

func backdate(t *testing.T, age time.Duration, paths ...string) {
	t.Helper()
	for _, path := range paths {
		check(t, os.Chtimes(path, time.Time{}, time.Now().Add(-age)))
	}
}

const month = 30 * 24 * time.Hour

func loosePath(git *gittest.Repo, id string) string {
	return git.Path("objects/" + id[:2] + "/" + id[2:])
}

// addPack packs some objects of a bare repository, and returns the pack's path
// without an extension.
func addPack(git *gittest.Repo, ids ...string) string {
	hash := git.Pipe([]byte(strings.Join(ids, "\n")+"\n"), "pack-objects", "-q", "objects/pack/pack")
	return git.Path("objects/pack/pack-" + strings.TrimSpace(string(hash)))
}

// dangle writes an unreachable commit of one file, and returns it, its tree and its blob.
func dangle(git *gittest.Repo, content string) (commit, tree, blob string) {
	blob = git.Literally("blob", content)
	tree = strings.TrimSpace(string(git.Pipe([]byte("100644 blob "+blob+"\tfile\n"), "mktree")))
	return git.Git("commit-tree", "-m", "dangling", tree), tree, blob
}

func problems(t *testing.T, repo *storage.Repository, opts *storage.FsckOptions) (lines []string) {
	t.Helper()
	for p, err := range repo.Fsck(t.Context(), opts) {
		check(t, err)
		lines = append(lines, p.String())
	}
	return lines
}

// sound has git and gitkeel check a repository. Git's fsck verifies the
// multi-pack-index and the commit-graph too.
func sound(t *testing.T, git *gittest.Repo, repo *storage.Repository) {
	t.Helper()
	git.Fsck()
	if found := problems(t, repo, nil); len(found) > 0 {
		t.Fatal(found)
	}
}

func TestGCMergesGeometrically(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			work := gittest.History(t, "--object-format="+format)
			work.Commit(map[string]string{"big": string(gittest.Noise(1, 100_000))})
			git := work.Bare()
			repo := openRepo(t, git, nil)
			main := packFiles(git, ".pack")[0]
			if stats := collect(t, repo, ""); stats.BytesWritten != 0 {
				t.Errorf("a clone's pack was rewritten: %+v", stats)
			}
			git.Git("rev-list", "--test-bitmap", "main")

			for i := range 6 {
				work.Commit(map[string]string{"n": string(gittest.Noise(byte(2+i), 1000))})
				check(t, pushMain(t, work, repo))
				if stats := collect(t, repo, ""); stats.BytesWritten > 10_000 {
					t.Errorf("push %d: %+v", i, stats)
				}
			}
			if packs := packFiles(git, ".pack"); len(packs) > 3 || !slices.Contains(packs, main) || len(packFiles(git, "multi-pack-index*")) != 2 {
				t.Errorf("files: %q", packFiles(git, ""))
			}
			if layers := filesIn(git, "objects/info/commit-graphs/*.graph"); len(layers) < 2 || len(layers) > 3 {
				t.Errorf("layers: %q", layers)
			}
			sound(t, git, repo)
			git.Git("rev-list", "--test-bitmap", "main")
			if out := must(git.Command("count-objects", "-v").CombinedOutput()); !strings.Contains(string(out), "garbage: 0") {
				t.Errorf("%s", out)
			}
			if stats := collect(t, repo, ""); stats != (storage.GCStats{}) {
				t.Errorf("with nothing new: %+v", stats)
			}

			work.Commit(map[string]string{"big": string(gittest.Noise(9, 100_000))})
			work.Git("push", "-q", git.Dir, "main") // Git leaves these loose.
			collect(t, repo, "")
			if all := packFiles(git, ""); len(all) != 4 || len(packFiles(git, ".bitmap")) != 1 || len(filesIn(git, "objects/??/*")) > 0 {
				t.Errorf("files: %q", all)
			}
			if loose := filesIn(git, "refs/*/*"); len(loose) > 0 || git.Refs() != work.Refs() {
				t.Errorf("loose refs: %q", loose)
			}
			sound(t, git, repo)
			git.Git("rev-list", "--test-bitmap", "main")
		})
	}
}

func TestGCExpiresUnreachableObjects(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	repo := openRepo(t, git, nil)
	old, oldTree, oldBlob := dangle(git, "old")
	parent, tree, blob := dangle(git, "under a recent commit")
	backdate(t, month, filesIn(git, "objects/??/*")...)
	recent := git.Git("commit-tree", "-m", "recent", "-p", parent, tree)
	backdate(t, 48*time.Hour, loosePath(git, recent))
	git.Git("repack", "-dq", "--cruft")
	fresh := git.Literally("blob", "fresh")
	git.Git("update-ref", "refs/heads/brief", old)
	git.Git("commit-graph", "write", "--reachable")
	git.Git("update-ref", "-d", "refs/heads/brief")

	expect := func(gone ...string) {
		t.Helper()
		all := git.Objects()
		for _, id := range []string{old, oldTree, oldBlob, parent, tree, blob, recent, fresh} {
			if slices.Contains(all, id) == slices.Contains(gone, id) {
				t.Fatalf("object %s: want only %q gone", id, gone)
			}
		}
		sound(t, git, repo)
	}
	collect(t, repo, "never")
	expect()
	if stats := collect(t, repo, ""); stats.Pruned != 3 || len(packFiles(git, ".mtimes")) != 1 {
		t.Errorf("%+v", stats)
	}
	expect(old, oldTree, oldBlob)
	git.Git("config", "gc.pruneExpire", "3.days.ago")
	collect(t, repo, "")
	expect(old, oldTree, oldBlob)

	// Git reads the times that we wrote.
	git.Git("repack", "-dq", "--cruft", "--cruft-expiration=1.day.ago")
	expect(old, oldTree, oldBlob, parent, tree, blob, recent)

	git.Git("tag", "revived", fresh)
	collect(t, repo, "now")
	expect(old, oldTree, oldBlob, parent, tree, blob, recent)
	if cruft := packFiles(git, ".mtimes"); len(cruft) > 0 {
		t.Errorf("left %q", cruft)
	}
	git.Git("branch", "-qD", "side")
	git.Git("update-ref", "refs/heads/main", "main~3")
	collect(t, repo, "now")
	if reachable := strings.Count(git.Git("rev-list", "--all", "--objects"), "\n") + 1; len(git.Objects()) != reachable {
		t.Errorf("%d objects, %d reachable", len(git.Objects()), reachable)
	}
	sound(t, git, repo)
}

func TestGCKeepsWhatWorkTreesHold(t *testing.T) {
	t.Parallel()
	git := gittest.History(t)
	other := gittest.At(t, filepath.Join(t.TempDir(), "other"))
	git.Git("worktree", "add", "-q", "--detach", other.Dir)
	held := []string{other.Commit(map[string]string{"detached": "1"}), git.Commit(map[string]string{"undone": "2"})}
	check(t, os.RemoveAll(git.Path(".git/worktrees/other/logs")))
	git.Git("reset", "-q", "--hard", "HEAD^")
	for i, tree := range []*gittest.Repo{git, other} {
		tree.Write("staged", fmt.Sprint("staged ", i))
		tree.Git("add", "staged")
		held = append(held, tree.Git("rev-parse", ":staged"))
	}
	repo := openRepo(t, git, nil)
	git.Literally("blob", "junk")
	if stats := collect(t, repo, "now"); stats.Pruned != 1 {
		t.Errorf("%+v", stats)
	}
	for _, id := range held {
		git.Git("cat-file", "-e", id)
	}
	sound(t, git, repo)

	junk := oid(git.Literally("blob", "junk"))
	for _, name := range []string{"worktrees/other/index", "worktrees/other/HEAD", "refs/heads/broken"} {
		before, _ := os.ReadFile(git.Path(".git/" + name))
		git.Write(".git/"+name, "nonsense")
		stats := collect(t, repo, "now")
		errtest.Says(t, stats.NotPruned, filepath.Base(name))
		if stats.Pruned > 0 {
			t.Errorf("with a broken %s: %+v", name, stats)
		}
		git.Write(".git/"+name, string(before))
	}
	if !isLocal(git, junk) {
		t.Error("pruned in spite of an unreadable root")
	}
}

func TestGCHonoursKeepPreciousAndAlternates(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	git := work.Bare()
	repo := openRepo(t, git, nil)
	commit, tree, blob := dangle(git, "named from a kept pack")
	live := git.Literally("blob", "live")
	git.Git("tag", "live", live)
	kept := addPack(git, commit, tree, live)
	check(t, os.WriteFile(kept+".keep", nil, 0o666))
	backdate(t, month, slices.Concat(packFiles(git, ""), filesIn(git, "objects/??/*"))...)

	before := slices.Concat(filesIn(git, "objects/??/*"), packFiles(git, ""))
	git.Git("config", "extensions.preciousObjects", "true")
	collect(t, repo, "now")
	if after := slices.Concat(filesIn(git, "objects/??/*"), packFiles(git, "")); !slices.Equal(before, after) {
		t.Errorf("precious files became %q", after)
	}
	git.Git("config", "--unset", "extensions.preciousObjects")
	if stats := collect(t, repo, "now"); stats.Pruned != 0 || stats.Packed != 0 || stats.Cruft != 1 || !isLocal(git, oid(blob)) {
		t.Errorf("%+v", stats)
	}
	must(os.Stat(kept + ".pack"))
	sound(t, git, repo)
	git.Git("rev-list", "--test-bitmap", "main")

	fork := gittest.Clone(t, git.Dir, "--bare", "--shared")
	work.Commit(map[string]string{"fork": "only"})
	work.Git("push", "-q", fork.Dir, "main")
	before = packFiles(git, "")
	forked := openRepo(t, fork, nil)
	if stats := collect(t, forked, "now"); stats.Packed != 3 || !slices.Equal(before, packFiles(git, "")) {
		t.Errorf("fork: %+v", stats)
	}
	sound(t, fork, forked)
	for _, r := range []*storage.Repository{repo, forked} {
		if _, err := r.OpenBundle(t.Context()); !errors.Is(err, storage.ErrNoBundle) {
			t.Errorf("bundle of an incomplete pack: %v", err)
		}
	}
}

func TestGCOfPartialAndShallowClones(t *testing.T) {
	t.Parallel()
	origin := gittest.History(t)
	origin.Git("config", "uploadpack.allowFilter", "true")
	partial := gittest.Clone(t, "file://"+origin.Dir, "--bare", "--filter=tree:0")
	for _, rev := range []string{"main:a.txt", "main~9:a.txt", "main~19:a.txt"} {
		partial.Git("cat-file", "blob", rev)
	}
	own, _, _ := dangle(partial, "not promised")
	partial.Git("branch", "own", own)
	partial.Git("update-ref", "refs/heads/main", "main~5")
	before, packs := partial.Objects(), len(packFiles(partial, ".promisor"))
	repo := openRepo(t, partial, nil)
	stats := collect(t, repo, "now")
	if now := len(packFiles(partial, ".promisor")); stats.Packed != 3 || now >= packs || len(packFiles(partial, ".pack")) != now+1 || !slices.Equal(before, partial.Objects()) {
		t.Errorf("%+v: %q", stats, packFiles(partial, ""))
	}
	sound(t, partial, repo)

	shallow := gittest.Clone(t, "file://"+origin.Dir, "--bare", "--depth=1", "--no-single-branch", "--no-tags")
	shallow.Git("branch", "-qD", "side")
	repo = openRepo(t, shallow, nil)
	collect(t, repo, "now")
	if got := must(repo.Shallow(t.Context())); !slices.Equal(got, []object.ID{oid(origin.Git("rev-parse", "main"))}) || len(packFiles(shallow, ".bitmap")) > 0 {
		t.Errorf("shallow at %v", got)
	}
	sound(t, shallow, repo)
}

func TestGCRemovesOnlyOldLitter(t *testing.T) {
	t.Parallel()
	git := gittest.History(t).Bare()
	repo := openRepo(t, git, nil)
	files := func(tag string) (paths []string) {
		for name, content := range map[string]string{
			"tmp_obj_%s": "", "ab/tmp_obj_%s": "", "pack/tmp_pack_%s": "", "pack/.tmp-1-pack-%s.pack": "", "info/tmp_graph_%s": "",
			"pack/pack-1%s.idx": "", "pack/pack-2%s.pack": "", "pack/pack-3%s.keep": "gitkeel: being received\n", "tmp_objdir-incoming-%s/ab/x": "",
		} {
			name = "objects/" + fmt.Sprintf(name, tag)
			git.Write(name, content)
			paths = append(paths, git.Path(strings.TrimSuffix(name, "/ab/x")))
		}
		return paths
	}
	old, stay := files("old"), append(files("new"), git.Path("objects/pack/pack-mine.keep"))
	git.Write("objects/pack/pack-mine.keep", "mine")
	backdate(t, month, append(old, git.Path("objects/pack/pack-mine.keep"))...)
	git.Write("objects/info/packs", "P pack-gone.pack\n\n")
	check(t, os.WriteFile(git.Path("refs/heads/dead.lock"), nil, 0o444))
	collect(t, repo, "now")
	for _, path := range append(old, git.Path("refs/heads/dead.lock")) {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s stays", path)
		}
	}
	for _, path := range stay {
		must(os.Stat(path))
	}
	if list := string(must(os.ReadFile(git.Path("objects/info/packs")))); strings.Contains(list, "gone") || !strings.HasPrefix(list, "P pack-") {
		t.Errorf("info/packs: %q", list)
	}
}

func TestGCKeepsAPackThatLostItsIndex(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	commit, _, blob := dangle(git, "only here")
	git.Git("branch", "main", commit)
	lost := addPack(git, blob)
	check(t, errors.Join(os.Remove(lost+".idx"), os.Remove(loosePath(git, blob))))
	backdate(t, month, lost+".pack")
	collect(t, openRepo(t, git, nil), "now")
	git.Git("index-pack", lost+".pack")
	git.Fsck()
}

func TestGCThroughAPackStore(t *testing.T) {
	t.Parallel()
	home := pack.NewMemory()
	repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Options: storage.Options{Packs: home, Config: []string{"gc.autoPackLimit=2"}}}))
	defer repo.Close()
	work := gittest.Init(t)
	work.Git("commit", "-q", "--allow-empty", "-m", "the empty tree")
	for i := range 3 {
		if must(repo.NeedsGC(t.Context())) {
			t.Errorf("due after %d pushes", i)
		}
		work.Commit(map[string]string{"n": fmt.Sprint(i)})
		check(t, pushMain(t, work, repo))
	}
	if !must(repo.NeedsGC(t.Context())) {
		t.Error("not due after 3 pushes")
	}
	if stats := collect(t, repo, "now"); stats.PacksRemoved != 3 || must(repo.NeedsGC(t.Context())) || len(must(home.List(t.Context()))) != 6 {
		t.Errorf("%+v: %v", stats, must(home.List(t.Context())))
	}
	check(t, must(repo.OpenBundle(t.Context())).Close())
	if found := problems(t, repo, nil); len(found) > 0 {
		t.Error(found)
	}
}
