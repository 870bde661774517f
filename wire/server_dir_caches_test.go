package wire_test

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

const cachedBlobSize = 100_000

// cachingRoot is a small disk with repositories that read blobs from an ODB
// which is somewhere else.
type cachingRoot struct {
	t     *testing.T
	root  string
	disk  *vfstest.Small
	media *external.Memory
	dir   *wire.Dir
}

func newCachingRoot(t *testing.T, diskSize int64, cacheSize string, repos ...string) *cachingRoot {
	root, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range repos {
		gittest.At(t, root).Git("init", "-q", "--bare", "--template=", name)
		repo := gittest.At(t, filepath.Join(root, name))
		repo.Git("config", "odb.media.url", "test:media")
		if cacheSize != "" {
			repo.Git("config", "odb.media.cacheSize", cacheSize)
		}
	}
	return &cachingRoot{t: t, root: root, disk: vfstest.NewSmall(vfs.OS{}, root, diskSize), media: external.NewMemory()}
}

// restart opens a new Dir, which knows nothing of the last one's caches.
func (c *cachingRoot) restart(total int64) {
	opts := &wire.DirOptions{CacheSize: total}
	opts.Storage.OpenODB = func(context.Context, string, string) (external.Backend, error) { return c.media, nil }
	vfs.On(c.disk, &opts.Storage)
	dir, err := wire.OpenDir(c.t.Context(), c.root, opts)
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = dir.Close() })
	c.dir = dir
}

func (c *cachingRoot) open(name string) *storage.Repository {
	repo, release, err := c.dir.Open(c.t.Context(), &wire.Request{Repo: name})
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(release)
	return repo
}

// store puts a blob in the ODB.
func (c *cachingRoot) store(seed byte, size int) object.ID {
	content := gittest.Noise(seed, size)
	id, _ := object.SHA1.Hash(object.TypeBlob, content)
	info := object.Info{ID: id, Type: object.TypeBlob, Size: int64(size)}
	if err := c.media.Put(c.t.Context(), info, bytes.NewReader(content)); err != nil {
		c.t.Fatal(err)
	}
	return id
}

func (c *cachingRoot) read(repo *storage.Repository, id object.ID) {
	r, err := repo.Read(c.t.Context(), id)
	if err == nil {
		_, err = io.Copy(io.Discard, r)
		_ = r.Close()
	}
	if err != nil {
		c.t.Error(err)
	}
}

// readNew reads count new blobs through a repository.
func (c *cachingRoot) readNew(name string, firstSeed, count byte) (ids []object.ID) {
	for seed := firstSeed; seed < firstSeed+count; seed++ {
		ids = append(ids, c.store(seed, cachedBlobSize))
		c.read(c.open(name), ids[len(ids)-1])
	}
	return ids
}

func (c *cachingRoot) wantCached(name string, count int64) {
	c.t.Helper()
	got := vfstest.BytesBelow(vfs.OS{}, filepath.Join(c.root, name, "gitkeel", "cache")) / cachedBlobSize
	if got != count {
		c.t.Errorf("%s has %d blobs cached, want %d", name, got, count)
	}
}

func TestBlobCachesOfADirShareOneTotal(t *testing.T) {
	c := newCachingRoot(t, 1<<30, "1g", "team/a.git", "b.git", "c.git")
	const total = 6*cachedBlobSize + 1000
	c.restart(total)
	first := c.readNew("team/a.git", 0, 3)
	c.readNew("b.git", 10, 3)
	c.read(c.open("team/a.git"), first[0])

	c.restart(total)
	c.readNew("c.git", 20, 4)
	c.wantCached("team/a.git", 1) // The one that was read again.
	c.wantCached("b.git", 1)
	c.wantCached("c.git", 4)

	if err := os.Rename(filepath.Join(c.root, "b.git"), filepath.Join(c.root, "moved.git")); err != nil {
		t.Fatal(err)
	}
	c.readNew("c.git", 30, 4)
	c.wantCached("moved.git", 0)
	c.wantCached("c.git", 6)
}

func TestCachesLeaveAReserveOfTheDisk(t *testing.T) {
	const diskSize = 10 * cachedBlobSize
	for _, cacheSize := range []string{"1g", ""} {
		c := newCachingRoot(t, diskSize, cacheSize, "a.git", "b.git")
		c.restart(0)
		c.readNew("a.git", 0, 7)
		c.readNew("b.git", 10, 7)
		if used := c.disk.Used(); used < diskSize*7/10 || used > diskSize*9/10 {
			t.Errorf("with cacheSize %q, %d of %d bytes are in use", cacheSize, used, diskSize)
		}
	}
}

func TestWriteTakesTheSpaceOfCachedBlobs(t *testing.T) {
	c := newCachingRoot(t, 10*cachedBlobSize, "1g", "a.git", "b.git")
	c.restart(0)
	c.readNew("a.git", 0, 8)

	c.restart(0)
	content := gittest.Noise(99, 7*cachedBlobSize)
	id, err := c.open("b.git").Write(t.Context(), object.TypeBlob, int64(len(content)), bytes.NewReader(content))
	if err != nil {
		t.Fatal(err)
	}
	if got := gittest.At(t, filepath.Join(c.root, "b.git")).Pipe(nil, "cat-file", "blob", id.String()); !bytes.Equal(got, content) {
		t.Error("git reads other content than was written")
	}
}

func TestReadsGoOnWithAFullDisk(t *testing.T) {
	for _, cacheSize := range []string{"1g", "0", ""} {
		c := newCachingRoot(t, 1, cacheSize, "a.git")
		c.restart(0)
		repo, id := c.open("a.git"), c.store(1, 3<<20)
		var readers sync.WaitGroup
		for range 4 {
			readers.Go(func() { c.read(repo, id) })
		}
		readers.Wait()
		c.wantCached("a.git", 0)
	}
}
