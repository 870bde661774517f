package storage_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/dirodb"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func TestLookupOrder(t *testing.T) {
	git := gittest.Init(t, "--bare")
	local := oid(git.Literally("blob", "local"))
	first, second := newSpy("local", "both"), newSpy("both", "second", "liar")
	first.store(blobID("liar"), "lies")
	repo := openRepo(t, git, &storage.Options{ODBs: []storage.ODB{{Name: "z", Backend: first}, {Name: "a", Backend: second}}})
	for _, step := range []struct {
		content       string
		first, second int64
	}{{"local", 0, 0}, {"both", 1, 0}, {"both", 1, 0}, {"second", 2, 1}, {"liar", 3, 2}} {
		got, err := readString(t.Context(), repo, blobID(step.content))
		if got != step.content || first.gets.Load() != step.first || second.gets.Load() != step.second {
			t.Errorf("%v: got %q, %v after %d and %d gets", step, got, err, first.gets.Load(), second.gets.Load())
		}
	}
	git.Fsck()

	first.before = func(context.Context) error { return errors.New("down") }
	if _, err := repo.Read(t.Context(), blobID("absent")); errors.Is(err, object.ErrNotFound) || !strings.Contains(err.Error(), "odb z") {
		t.Errorf("a failure read as %v", err)
	}
	gets, ids := first.gets.Load(), []object.ID{local}
	for i := range 100 {
		ids = append(ids, blobID(fmt.Sprint(i)))
	}
	if missing := must(repo.Missing(t.Context(), ids)); len(missing) != 100 || first.stats.Load() != 1 || first.gets.Load() != gets {
		t.Errorf("%d missing after %d calls", len(missing), first.stats.Load())
	}
}

func TestWrongBytesAreNeverCached(t *testing.T) {
	right := string(gittest.Noise(1, 2<<20))
	for _, config := range []string{"a.b=c", "odb.media.cacheSize=0", "odb.media.cacheSize=1g"} {
		for _, size := range []int{10, len(right)} {
			backend, id := newSpy(), blobID(right[:size])
			backend.store(id, right[:size-1]+"!")
			repo := openRepo(t, gittest.Init(t, "--bare"), backend.options(config))
			_, err := readString(t.Context(), repo, id)
			if !errors.Is(err, object.ErrCorrupt) || !strings.Contains(err.Error(), "odb media: object "+id.String()) {
				t.Errorf("%s: %v", config, err)
			}
			backend.store(id, right[:size])
			if got, err := readString(t.Context(), repo, id); got != right[:size] {
				t.Errorf("%s: after repair: %v", config, err)
			}
		}
	}
}

func TestConcurrentReadsFetchOnce(t *testing.T) {
	for _, config := range []string{"a.b=c", "odb.media.cacheSize=0", "odb.media.cacheSize=1g"} {
		synctest.Test(t, func(t *testing.T) {
			content, gate := string(gittest.Noise(1, 2<<20)), make(chan struct{})
			backend := newSpy(content)
			backend.before = func(context.Context) error { <-gate; return nil }
			repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Options: *backend.options(config)}))
			defer repo.Close()
			var readers sync.WaitGroup
			for range 8 {
				readers.Go(func() {
					if got, err := readString(t.Context(), repo, blobID(content)); got != content {
						t.Error(err)
					}
				})
			}
			synctest.Wait()
			close(gate)
			if readers.Wait(); backend.gets.Load() != 1 {
				t.Errorf("%s: %d gets", config, backend.gets.Load())
			}
		})
	}
}

func TestBoundedCache(t *testing.T) {
	vfstest.NeedRoom(t)
	blob := func(i int) string { return string(gittest.Noise(byte(i), 1000)) }
	backend, git := newSpy(blob(0), blob(1), blob(2), blob(3)), gittest.Init(t, "--bare")
	// Two handles stand for two processes. Three blobs fit.
	options := backend.options("odb.media.cacheSize=3100")
	repos := []*storage.Repository{openRepo(t, git, options), openRepo(t, git, options)}
	read := func(i int, wantGets int64) {
		t.Helper()
		if got, err := readString(t.Context(), repos[i%2], blobID(blob(i))); got != blob(i) || backend.gets.Load() != wantGets {
			t.Fatalf("blob %d: %v after %d gets, want %d", i, err, backend.gets.Load(), wantGets)
		}
	}
	for _, step := range [][2]int{{0, 1}, {1, 2}, {2, 3}, {0, 3}, {3, 4}, {0, 4}, {2, 4}, {1, 5}} {
		read(step[0], int64(step[1]))
	}
	file := git.Path("gitkeel/cache/odb-media/" + blobID(blob(1)).String())
	data := must(os.ReadFile(file))
	data[500] ^= 1
	check(t, os.WriteFile(file, data, 0o644))
	if read(1, 6); len(git.Objects()) > 0 {
		t.Error("the regular store was used")
	}
}

func TestTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend := newSpy("slow")
		backend.before = func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }
		repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Options: *backend.options("odb.media.timeout=3s")}))
		defer repo.Close()
		if _, err := repo.Read(t.Context(), blobID("slow")); !strings.Contains(fmt.Sprint(err), "no progress for 3s") {
			t.Error(err)
		}
	})
}

func TestWriteBlobRoutes(t *testing.T) {
	work := gittest.Init(t)
	work.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n*.png odb=typo\n", "keep/.gitattributes": "* -odb\n"})
	for _, git := range []*gittest.Repo{work, work.Bare()} {
		backend := newSpy()
		options := backend.options("odb.media.minSize=1k")
		log, repo := logTo(options), openRepo(t, git, options)
		big := strings.Repeat("x", 1024)
		for path, c := range map[string]struct {
			padding  string
			external bool
		}{
			"a.jpg": {"", true}, "d/a.jpg": {"", true}, "keep/a.jpg": {"", false}, "a.txt": {"", false}, "a.png": {"", false},
			"big": {big, true}, "": {big, true}, "keep/big": {big, false}, "d/.gitattributes": {big, false},
		} {
			for _, size := range []int64{-1, int64(len(path + c.padding))} {
				id := must(repo.WriteBlob(t.Context(), path, size, strings.NewReader(path+c.padding)))
				if id != blobID(path+c.padding) || backend.holds(path+c.padding) != c.external || isLocal(git, id) == c.external {
					t.Errorf("%q went the wrong way", path)
				}
			}
		}
		if !strings.Contains(log.String(), "typo") {
			t.Errorf("no warning of an unknown ODB: %s", log)
		}
		_, err := repo.WriteBlob(t.Context(), "a.jpg", 3, strings.NewReader("long"))
		errtest.Says(t, err, "has 4 bytes, but 3 were declared")

		backend.before = func(context.Context) error { return errors.New("down") }
		if id := must(repo.WriteBlob(t.Context(), "a.jpg", 4, strings.NewReader("kept"))); !isLocal(git, id) || !strings.Contains(log.String(), "down") {
			t.Errorf("a failed put lost the blob, or was silent: %s", log)
		}
		git.Git("config", "odb.media.required", "true")
		_, err = repo.WriteBlob(t.Context(), "a.jpg", 2, strings.NewReader("no"))
		errtest.Says(t, err, "down")
		if isLocal(git, blobID("no")) {
			t.Error("a required ODB failed, and the blob was stored locally")
		}
	}
}

func TestConfigRunsNoCommandUnlessAllowed(t *testing.T) {
	git := gittest.Init(t, "--bare")
	git.Git("config", "odb.x.scriptCommand", "touch ran; true")
	ran := func(opts *storage.Options) bool {
		_, _ = openRepo(t, git, opts).Read(t.Context(), blobID("absent"))
		return !errors.Is(os.Remove(git.Path("ran")), fs.ErrNotExist)
	}
	if ran(nil) || ran(&storage.Options{RunHelpers: true, NoConfigODBs: true}) || !ran(&storage.Options{RunHelpers: true}) {
		t.Error("the helper ran when it should not, or the reverse")
	}
	if os.Chown(git.Path("config"), 12345, 12345) == nil && ran(&storage.Options{RunHelpers: true}) {
		t.Error("ran a command from another user's config")
	}
}

func TestReadObjectHook(t *testing.T) {
	git := gittest.Init(t, "--bare")
	git.Git("config", "core.virtualizeObjects", "true")
	git.Write("hooks/read-object", `#!/bin/sh
printf '001bgit-read-object-server\n000eversion=1\n00000013capability=get\n0000'
while read -r line; do
	case $line in *sha1=*) printf virtual | git hash-object -w --stdin >/dev/null; printf '0013status=success\n0000' ;; esac
done
`)
	check(t, os.Chmod(git.Path("hooks/read-object"), 0o755))
	if got, err := readString(t.Context(), openRepo(t, git, &storage.Options{RunHelpers: true}), blobID("virtual")); got != "virtual" {
		t.Error(err)
	}
}

func TestCallbackOfARepositoryInMemoryGetsTheRealDisk(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	repo := must(storage.InitMemory(t.Context(), &storage.InitOptions{Options: storage.Options{
		Config: []string{"odb.media.url=mine:", "odb.media.minSize=1"},
		OpenODB: func(ctx context.Context, _, namespace string) (external.Backend, error) {
			return dirodb.Open(ctx, dir, namespace)
		},
	}}))
	defer repo.Close()
	id := must(repo.WriteBlob(t.Context(), "", -1, strings.NewReader("for the disk")))
	if found := must(must(dirodb.Open(t.Context(), dir, "")).Stat(t.Context(), []object.ID{id})); len(found) != 1 {
		t.Error("the blob is not on the disk")
	}
}
