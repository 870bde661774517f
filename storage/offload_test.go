package storage_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func TestOffloadAndRestore(t *testing.T) {
	t.Parallel()
	work, backend := gittest.History(t), newSpy()
	photo := string(gittest.Noise(1, 5000))
	work.Commit(map[string]string{"old.jpg": photo, "copy.bin": photo + "a delta", "icons/small.jpg": "opted out", "kept.jpg": "kept"})
	work.Git("rm", "-q", "old.jpg")
	work.Commit(map[string]string{"undone.jpg": "in a reflog"})
	work.Git("reset", "-q", "--hard", "HEAD^")
	work.Git("rm", "-q", "old.jpg")
	work.Commit(nil)
	git := gittest.At(t, work.Path(".git"))
	check(t, os.WriteFile(addPack(git, blobID("kept").String())+".keep", nil, 0o666))
	git.Git("repack", "-adq")
	work.Commit(map[string]string{"loose.jpg": "loose"})
	git.Git("multi-pack-index", "write")
	work.Write("staged.jpg", "staged")
	work.Write(".gitattributes", "*.jpg odb=media\n")
	work.Write("icons/.gitattributes", "*.jpg -odb\n")
	repo := openRepo(t, work, backend.options())
	must(repo.WriteBlob(t.Context(), "staged.jpg", -1, strings.NewReader("staged")))
	work.Git("update-index", "--add", "--cacheinfo", "100644,"+blobID("staged").String()+",staged.jpg")
	before := git.Objects()

	backend.before = func(context.Context) error {
		if backend.puts.Load() > 2 {
			return errors.New("down")
		}
		return nil
	}
	_, err := repo.Offload(t.Context(), nil)
	errtest.Says(t, err, "down")
	if !slices.Equal(before, git.Objects()) {
		t.Fatalf("a failed offload: %v", err)
	}
	backend.before = nil
	if stats := must(repo.Offload(t.Context(), nil)); stats.Objects != 3 || len(git.Objects()) != len(before)-3 {
		t.Errorf("%+v", stats)
	}
	if n := backend.gets.Swap(0); n > 3 {
		t.Errorf("%d downloads, to check the blobs that the ODB had already", n)
	}
	for _, content := range []string{photo, "in a reflog", "loose"} {
		if isLocal(git, blobID(content)) || !backend.holds(content) {
			t.Errorf("%.20q did not move", content)
		}
	}
	if stats := must(repo.Offload(t.Context(), nil)); stats.Objects != 0 {
		t.Errorf("again: %+v", stats)
	}
	git.Git("multi-pack-index", "verify")
	if len(packFiles(git, ".bitmap")) > 0 || len(packFiles(git, ".reach")) != 1 || len(problems(t, repo, nil)) > 0 || backend.gets.Load() > 0 {
		t.Errorf("files %q, problems %q", packFiles(git, ""), problems(t, repo, nil))
	}

	must(readString(t.Context(), repo, blobID(photo)))
	must(repo.GC(t.Context(), &storage.GCOptions{Prune: "now", Full: true}))
	if loose := filesIn(git, "objects/??/*"); !slices.Equal(loose, []string{loosePath(git, blobID(photo).String())}) || backend.gets.Load() != 1 {
		t.Errorf("loose after gc: %q", loose)
	}
	if _, err := repo.OpenBundle(t.Context()); !errors.Is(err, storage.ErrNoBundle) {
		t.Errorf("a bundle without its blobs: %v", err)
	}
	status := must(repo.ODBStatus(t.Context()))[0]
	if status.Err != nil || status.Objects != 4 || status.Bytes != 5022 || status.CachedObjects != 1 {
		t.Errorf("%+v", status)
	}

	if stats := must(repo.Restore(t.Context(), nil)); stats.Objects != 3 {
		t.Errorf("restored %+v", stats)
	}
	plain := openRepo(t, work, nil)
	sound(t, work, plain)
	collect(t, plain, "now")
	sound(t, work, plain)
	work.Git("rev-list", "--test-bitmap", "main")
}

func TestRestoreNamesWhatIsLost(t *testing.T) {
	t.Parallel()
	work, git, backend := gittest.Init(t), gittest.Init(t, "--bare"), newSpy()
	work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "a.jpg": "good", "b.jpg": "lost"})
	repo := openRepo(t, git, backend.options())
	check(t, pushMain(t, work, repo))
	check(t, backend.Delete(t.Context(), blobID("lost")))
	backend.store(blobID("lost"), "lies")
	if _, err := repo.Restore(t.Context(), nil); !errors.Is(err, object.ErrCorrupt) || isLocal(git, blobID("lost")) {
		t.Errorf("wrong bytes: %v", err)
	}
	check(t, backend.Delete(t.Context(), blobID("lost")))
	_, err := repo.Restore(t.Context(), nil)
	if missing, ok := errors.AsType[*storage.MissingError](err); !ok || !slices.Equal(missing.IDs, []object.ID{blobID("lost")}) || !isLocal(git, blobID("good")) {
		t.Error(err)
	}
}

func TestPruneODB(t *testing.T) {
	work := gittest.Init(t)
	tip := oid(work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "a.jpg": "pushed again"}))
	pushed := thinPack(work, "main")
	synctest.Test(t, func(t *testing.T) {
		backend := newSpy("unused", "written again", "pushed again")
		var sharers []*storage.Repository
		for _, content := range []string{"mine", "theirs"} {
			opts := backend.options("odb.media.minSize=1", "user.name=T", "user.email=t@example.test")
			repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Options: *opts}))
			defer repo.Close()
			must(repo.Commit(t.Context(), &storage.CommitRequest{Changes: []storage.Change{{Path: "a", Content: strings.NewReader(content)}}}))
			sharers = append(sharers, repo)
		}
		mine, theirs := sharers[0], sharers[1]
		if _, err := mine.PruneODB(t.Context(), "media", nil); !errors.Is(err, storage.ErrSharedODB) {
			t.Errorf("without sharers: %v", err)
		}
		prune := func(dryRun bool, marked, deleted int) {
			t.Helper()
			got := must(mine.PruneODB(t.Context(), "media", &storage.PruneODBOptions{DryRun: dryRun, Grace: time.Hour, Sharers: sharers}))
			if len(got.Marked) != marked || len(got.Deleted) != deleted {
				t.Fatalf("%+v", got)
			}
		}
		prune(true, 3, 0)
		time.Sleep(2 * time.Hour)
		prune(false, 3, 0) // The dry run marked nothing.
		time.Sleep(40 * time.Minute)
		prune(false, 3, 0)
		time.Sleep(40 * time.Minute)
		prune(true, 0, 3)

		must(theirs.WriteBlob(t.Context(), "", -1, strings.NewReader("written again")))
		q := must(theirs.Quarantine(t.Context()))
		defer q.Close()
		must(q.AddPack(t.Context(), bytes.NewReader(pushed), nil))
		check(t, q.Check(t.Context(), []object.ID{tip}, nil))
		go func() {
			time.Sleep(time.Second)
			check(t, must(q.Publish(t.Context(), []refs.Update{{Name: "refs/heads/late", New: tip}}, nil))[0])
		}()
		prune(false, 1, 1)
		for _, content := range []string{"mine", "theirs", "written again", "pushed again", "unused"} {
			if backend.holds(content) == (content == "unused") {
				t.Errorf("%q: held is %v", content, backend.holds(content))
			}
		}
	})
}

func TestOffloadAsksAHelperAgain(t *testing.T) {
	t.Parallel()
	gittest.Need(t, "sh")
	work := gittest.Init(t)
	work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "a.jpg": "the only copy"})
	git := work.Bare()
	git.Write("forgetful", `case $1 in
init) printf 'capability=%s\n' have get_raw_obj put_raw_obj ;;
put_raw_obj) cat >/dev/null ;;
esac`)
	git.Git("config", "odb.media.scriptCommand", "sh forgetful")
	_, err := openRepo(t, git, &storage.Options{RunHelpers: true}).Offload(t.Context(), nil)
	if err == nil || !strings.Contains(err.Error(), "does not list it") {
		t.Errorf("got %v", err)
	}
	git.Fsck()
}

func TestRestoreRescuesCachedCopies(t *testing.T) {
	vfstest.NeedRoom(t)
	t.Parallel()
	git, backend := gittest.Init(t, "--bare"), newSpy()
	repo := openRepo(t, git, backend.options("odb.media.minSize=1", "odb.media.cacheSize=1m"))
	commitFiles(t, repo, map[string]string{"a": "the last copy"})
	must(readString(t.Context(), repo, blobID("the last copy")))
	check(t, backend.Delete(t.Context(), blobID("the last copy")))
	must(repo.Restore(t.Context(), nil))
	git.Fsck()
}

func TestPruneDistrustsANamespaceFromAnotherFile(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	git.Write("common", "[odb \"media\"]\nurl = dir:media\nnamespace = me\n")
	git.Git("config", "include.path", "common")
	if _, err := openRepo(t, git, nil).PruneODB(t.Context(), "media", nil); !errors.Is(err, storage.ErrSharedODB) {
		t.Errorf("got %v", err)
	}
}
