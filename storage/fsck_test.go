package storage_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func mentions(lines []string, parts ...string) bool {
	return slices.ContainsFunc(lines, func(line string) bool {
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) })
	})
}

func TestFsckNamesEveryProblem(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	a, b := string(gittest.Noise(1, 500)), string(gittest.Noise(2, 500))
	work.Commit(map[string]string{"a": a, "b": b})
	git := work.Bare()
	repo := openRepo(t, git, nil)
	sound(t, git, repo)

	var ids [3][3]string
	for i, name := range []string{"no-tree", "no-blob", "wrong-blob"} {
		ids[i][0], ids[i][1], ids[i][2] = dangle(git, name)
		git.Git("branch", name, ids[i][0])
	}
	entry := func(mode, name, id string) string { return mode + " " + name + "\x00" + string(oid(id).Bytes()) }
	modules := git.Literally("blob", "[submodule \"../x\"]\n\tpath = x\n")
	odd := git.Literally("tree", entry("100644", ".gitmodules", modules)+entry("100644", "z", ids[2][1])+entry("100644", "a", modules))
	git.Git("tag", "odd", odd)
	check(t, errors.Join(os.Remove(loosePath(git, ids[0][1])), os.Rename(loosePath(git, ids[1][2]), loosePath(git, ids[2][2]))))
	packPath := packFiles(git, ".pack")[0]
	spoil(t, git, packPath, blobID(a).String())
	spoil(t, git, packPath, blobID(b).String())
	git.Write("refs/heads/broken", "nonsense\n")
	git.Write("refs/heads/tree", odd+"\n")
	git.Write("refs/tags/void", strings.Repeat("1", 40)+"\n")

	found := problems(t, repo, nil)
	want := [][]string{
		{".pack", "checksum"}, {".pack", blobID(a).String()}, {".pack", blobID(b).String()},
		{ids[0][1], "tree missing", ids[0][0]}, {ids[1][2], "blob missing", ids[1][1]}, {ids[2][2], "hashes to"},
		{odd, "treeNotSorted"}, {ids[2][1], "is a tree", odd}, {modules, "gitmodulesName"},
		{"refs/heads/broken"}, {"refs/heads/tree", "needs a commit"}, {"refs/tags/void", "missing"},
	}
	for _, parts := range want {
		if !mentions(found, parts...) {
			t.Errorf("nothing about %q", parts)
		}
	}
	if len(found) != len(want) || t.Failed() {
		t.Errorf("found:\n%s", strings.Join(found, "\n"))
	}
	for p, err := range repo.Fsck(t.Context(), nil) {
		check(t, err)
		if p.Severity != object.Error {
			t.Errorf("%v is no error", p)
		}
		break
	}
}

func TestFsckOfExternalBlobs(t *testing.T) {
	t.Parallel()
	work, git, backend := gittest.Init(t), gittest.Init(t, "--bare"), newSpy()
	work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "a.jpg": "good", "b.jpg": "rots", "c.jpg": "lost"})
	repo := openRepo(t, git, backend.options())
	check(t, pushMain(t, work, repo))
	for _, content := range []string{"rots", "lost"} {
		check(t, backend.Delete(t.Context(), blobID(content)))
	}
	backend.store(blobID("rots"), "rats")
	backend.stats.Store(0)
	if found := problems(t, repo, nil); len(found) != 1 || !mentions(found, blobID("lost").String()) || backend.gets.Load() != 0 || backend.stats.Load() != 1 {
		t.Errorf("%q after %d stats and %d gets", found, backend.stats.Load(), backend.gets.Load())
	}
	if found := problems(t, repo, &storage.FsckOptions{External: true}); len(found) != 2 || !mentions(found, "odb media", blobID("rots").String()) {
		t.Errorf("%q", found)
	}
	if isLocal(git, blobID("good")) {
		t.Error("fsck cached a blob")
	}
}
