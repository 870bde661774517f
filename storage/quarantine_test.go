package storage_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func filesOf(git *gittest.Repo) (names []string) {
	must(0, fs.WalkDir(os.DirFS(git.Dir), ".", func(name string, d fs.DirEntry, err error) error {
		if !d.IsDir() && !strings.HasPrefix(name, "gitkeel/") {
			names = append(names, name)
		}
		return err
	}))
	return names
}

func packOf(git *gittest.Repo, ids ...string) []byte {
	return git.Pipe([]byte(strings.Join(append(ids, ""), "\n")), "pack-objects", "-q", "--stdout")
}

func TestReceive(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		work, bare := gittest.History(t, "--object-format="+format), gittest.Init(t, "--bare", "--object-format="+format)
		repo := openRepo(t, bare, nil)
		check(t, pushMain(t, work, repo))
		work.Commit(map[string]string{"a.txt": work.Git("show", "main:a.txt") + "thin"})
		check(t, pushMain(t, work, repo))
		check(t, receive(t.Context(), repo, packOf(work), refs.Update{Name: "refs/heads/old", New: oid(work.Git("rev-parse", "main~7"))}))
		bare.Fsck()
		if bare.Git("rev-parse", "main") != work.Git("rev-parse", "main") || slices.ContainsFunc(filesOf(bare), func(name string) bool {
			return strings.Contains(name, "tmp") || strings.HasSuffix(name, ".keep")
		}) {
			t.Errorf("refs %s, files %v", bare.Refs(), filesOf(bare))
		}
	}
}

// Each object in turn is left out of a push that adds, changes and reverts.
func TestIncompletePushLeavesNothing(t *testing.T) {
	work := gittest.Init(t)
	old := work.Commit(map[string]string{"d/a": "0", "d/e/b": "1"})
	full, empty := work.Bare(), gittest.Init(t, "--bare")
	work.Commit(map[string]string{"d/e/c": "2"})
	work.Commit(map[string]string{"d/e/f": "3"})
	work.Git("revert", "--no-edit", "HEAD")
	work.Git("tag", "-m", "t", "t")
	tip := oid(work.Git("rev-parse", "t"))
	for bare, revs := range map[*gittest.Repo]string{full: old + "..t", empty: "t"} {
		repo, before := openRepo(t, bare, nil), filesOf(bare)
		ids := strings.Fields(work.Git("rev-list", "--objects", "--no-object-names", revs))
		for i, absent := range ids {
			err := receive(t.Context(), repo, packOf(work, slices.Delete(slices.Clone(ids), i, i+1)...), refs.Update{Name: "refs/tags/t", New: tip})
			if missing, ok := errors.AsType[*storage.MissingError](err); !ok || !slices.Equal(missing.IDs, []object.ID{oid(absent)}) {
				t.Errorf("without %s: %v", absent, err)
			}
		}
		err := receive(t.Context(), repo, packOf(work, ids...), refs.Update{Name: "refs/tags/t", Old: tip, New: tip})
		if !errors.Is(err, refs.ErrConflict) || !slices.Equal(filesOf(bare), before) {
			t.Errorf("stale push: %v, files %v", err, filesOf(bare))
		}
	}
}

func TestUnreachableObjectsVouchForNothing(t *testing.T) {
	work := gittest.History(t)
	bare := work.Bare()
	work.Commit(map[string]string{"new/file": "never sent"})
	bare.Pipe(packOf(work, strings.Fields(work.Git("rev-parse", "main", "main:", "main:new"))...), "unpack-objects")
	tip := work.Commit(nil)
	err := receive(t.Context(), openRepo(t, bare, nil), packOf(work, tip), refs.Update{Name: "refs/heads/x", New: oid(tip)})
	if !strings.Contains(fmt.Sprint(err), blobID("never sent").String()) {
		t.Error(err)
	}
}

func TestWrongTypesAndOddModes(t *testing.T) {
	work := gittest.Init(t, "--bare")
	blob := work.Literally("blob", "x")
	entry := func(mode, name, id string) string { return mode + " " + name + "\x00" + string(oid(id).Bytes()) }
	sub := work.Literally("tree", entry("100664", "f", blob))
	modules := work.Literally("blob", "[submodule \"a\"]\n\turl = -oProxyCommand=x\n")
	for content, want := range map[string][2]string{ // Without and with fsck.
		entry("040000", "d", sub):               {"", "zeroPaddedFilemode"},
		entry("40000", ".git", sub):             {"", "hasDotgit"},
		entry("100644", ".gitmodules", modules): {"", "gitmodulesUrl"},
		entry("40000", "d", blob):               {"is a blob", "is a blob"},
		entry("100644", "f", sub):               {"is a tree", "is a tree"},
		"100644 cut":                            {"cut short", "badTree"},
	} {
		tree := work.Literally("tree", content)
		for i, fsck := range []bool{false, true} {
			q := must(openRepo(t, gittest.Init(t, "--bare"), nil).Quarantine(t.Context()))
			_, err := q.AddPack(t.Context(), bytes.NewReader(packOf(work, tree, sub, blob, modules)), &storage.AddPackOptions{Fsck: fsck})
			if err == nil {
				err = q.Check(t.Context(), []object.ID{oid(tree)}, nil)
			}
			if (err == nil) != (want[i] == "") || !strings.Contains(fmt.Sprint(err), want[i]) {
				t.Errorf("%q, fsck %t: %v", content, fsck, err)
			}
			check(t, q.Close())
		}
	}
}

func TestCommitGivesEachRefItsResult(t *testing.T) {
	for _, atomic := range []bool{false, true} {
		git := gittest.History(t).Bare()
		git.Git("branch", "d/e")
		tip, before := oid(git.Git("rev-parse", "main")), git.Refs()
		q := must(openRepo(t, git, nil).Quarantine(t.Context()))
		refused := must(q.Publish(t.Context(), []refs.Update{
			{Name: "refs/heads/d", New: tip}, {Name: "refs/heads/side", Old: tip, New: tip}, {Name: "refs/heads/d/e", Old: tip},
			{Name: "refs/heads/a..b", New: tip}, {Name: "refs/heads/ok", New: tip},
		}, &storage.PublishOptions{Atomic: atomic}))
		check(t, q.Close())
		for i, want := range []error{nil, refs.ErrConflict, nil, refs.ErrInvalidName, nil} {
			if atomic && (refused[i] == nil || git.Refs() != before) || !atomic && !errors.Is(refused[i], want) {
				t.Errorf("atomic %t, update %d: %v", atomic, i, refused[i])
			}
		}
	}
}

func TestPushRoutesBlobs(t *testing.T) {
	work, bare, backend := gittest.Init(t), gittest.Init(t, "--bare"), newSpy()
	repo, photo := openRepo(t, bare, backend.options()), string(gittest.Noise(1, 50_000))
	external := map[string]bool{photo: true, photo + "retouched": true, photo[:40_000]: false, "early": true, "gone": false, "kept": false}
	work.Commit(map[string]string{"early.jpg": "early", "gone.jpg": "gone"})
	work.Git("rm", "-q", "gone.jpg")
	work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "img/a.jpg": photo, "own/.gitattributes": "*.jpg -odb\n", "own/a.jpg": "kept"})
	work.Commit(map[string]string{"img/a.jpg": photo + "retouched", "img/copy.bin": photo[:40_000]})
	check(t, pushMain(t, work, repo))

	// A thin pack whose base is external, as is one delta against it but not the other.
	work.Commit(map[string]string{"img/a.jpg": photo + "again"})
	work.Commit(map[string]string{"img/.gitattributes": "a.jpg -odb\n", "img/a.jpg": photo + "local"})
	maps.Copy(external, map[string]bool{photo + "again": true, photo + "local": false})
	if check(t, pushMain(t, work, repo)); backend.gets.Load() == 0 {
		t.Fatal("the pack had no external base")
	}
	for content, want := range external {
		if backend.holds(content) != want || isLocal(bare, blobID(content)) == want {
			t.Errorf("blob of %d bytes: in the ODB %t, want %t", len(content), backend.holds(content), want)
		}
	}
	for content := range external {
		if got, err := readString(t.Context(), repo, blobID(content)); got != content {
			t.Error(err)
		}
	}
	bare.Fsck() // Reading brought the blobs back.
}

func TestPushWhenTheODBIsDown(t *testing.T) {
	work, backend := gittest.Init(t), newSpy()
	work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "a.jpg": "photo"})
	backend.before = func(context.Context) error { return errors.New("down") }
	bare := gittest.Init(t, "--bare")
	errtest.Says(t, pushMain(t, work, openRepo(t, bare, backend.options("odb.media.required=true"))), "down")
	if left := bare.Objects(); len(left) > 0 {
		t.Errorf("a required ODB failed, and the push left %v", left)
	}
	check(t, pushMain(t, work, openRepo(t, bare, backend.options())))
	bare.Fsck()
}

func TestRepeatedSubtreesCostTheirDistinctObjects(t *testing.T) {
	work, backend := gittest.Init(t, "--bare"), newSpy()
	mktree := func(lines string) string { return strings.TrimSpace(string(work.Pipe([]byte(lines), "mktree"))) }
	tree := mktree("100644 blob " + work.Literally("blob", "photo") + "\ta.jpg\n")
	for range 40 {
		tree = mktree(fmt.Sprintf("040000 tree %s\ta\n040000 tree %[1]s\tb\n", tree))
	}
	tree = mktree(fmt.Sprintf("100644 blob %s\t.gitattributes\n040000 tree %s\td\n", work.Literally("blob", "d/b/**/a/*.jpg odb=media\n"), tree))
	work.Git("update-ref", "refs/heads/main", work.Git("commit-tree", "-m", "2^40 files", tree))
	check(t, pushMain(t, work, openRepo(t, gittest.Init(t, "--bare"), backend.options())))
	if backend.puts.Load() != 1 {
		t.Errorf("%d puts", backend.puts.Load())
	}
}

func TestShallowCheck(t *testing.T) {
	work, bare := gittest.History(t), gittest.Init(t, "--bare")
	repo, tip := openRepo(t, bare, nil), []object.ID{oid(work.Git("rev-parse", "main"))}
	q := must(repo.Quarantine(t.Context()))
	must(q.AddPack(t.Context(), bytes.NewReader(thinPack(work, "--shallow "+tip[0].String(), "main")), nil))
	if err := q.Check(t.Context(), tip, nil); !errors.Is(err, object.ErrNotFound) {
		t.Errorf("history that stops short: %v", err)
	}
	check(t, q.Check(t.Context(), tip, &storage.CheckOptions{Shallow: tip}))
	must(q.Publish(t.Context(), []refs.Update{{Name: "refs/heads/main", New: tip[0]}}, &storage.PublishOptions{Shallow: tip}))
	check(t, q.Close())
	bare.Fsck()

	q = must(repo.Quarantine(t.Context()))
	defer q.Close()
	if err := q.Check(t.Context(), tip, &storage.CheckOptions{Unshallow: tip}); !errors.Is(err, object.ErrNotFound) {
		t.Errorf("unshallowing without the parents: %v", err)
	}
}

func TestPublishTrustsOnlyWhatWasChecked(t *testing.T) {
	t.Parallel()
	source := gittest.History(t)
	tip := oid(source.Git("rev-parse", "main"))
	cut := []object.ID{tip}
	top := source.Pipe([]byte(source.Git("rev-list", "--objects", "--no-walk", "main")+"\n"), "pack-objects", "-q", "--stdout")
	source.Commit(map[string]string{".gitmodules": "[submodule \"a\"]\nurl = -x\n"})
	const missingParent = "missing object"
	causes := map[string]string{
		"no check":           missingParent,
		"boundary forgotten": missingParent,
		"zero boundary":      "cannot be a shallow commit",
		"refused pack":       "a pack that it refused",
		"closed":             fs.ErrClosed.Error(),
	}
	for name, misuse := range map[string]func(*storage.Quarantine) (*storage.PublishOptions, error){
		"no check": func(*storage.Quarantine) (*storage.PublishOptions, error) { return nil, nil },
		"boundary forgotten": func(q *storage.Quarantine) (*storage.PublishOptions, error) {
			return nil, q.Check(t.Context(), cut, &storage.CheckOptions{Shallow: cut})
		},
		"zero boundary": func(*storage.Quarantine) (*storage.PublishOptions, error) {
			return &storage.PublishOptions{Shallow: []object.ID{tip, {}}}, nil
		},
		"refused pack": func(q *storage.Quarantine) (*storage.PublishOptions, error) {
			_, _ = q.AddPack(t.Context(), bytes.NewReader(thinPack(source, "main")), &storage.AddPackOptions{Fsck: true})
			return nil, nil
		},
		"closed": func(q *storage.Quarantine) (*storage.PublishOptions, error) {
			return &storage.PublishOptions{Shallow: cut}, q.Close()
		},
	} {
		git := gittest.Init(t, "--bare")
		q := must(openRepo(t, git, nil).Quarantine(t.Context()))
		must(q.AddPack(t.Context(), bytes.NewReader(top), nil))
		refused, err := q.Publish(t.Context(), []refs.Update{{Name: "refs/heads/main", New: tip}}, must(misuse(q)))
		check(t, q.Close())
		errtest.Says(t, err, causes[name])
		if refused[0] == nil || git.Refs() != "" {
			t.Errorf("%s: got %v, %v", name, refused, err)
		}
	}
}
