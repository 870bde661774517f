package wire_test

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// openFileCounter is the real file system, with a count of its open files.
type openFileCounter struct {
	vfs.OS
	open atomic.Int64
}

func (c *openFileCounter) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := c.OS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	c.open.Add(1)
	return countedOpenFile{f, c}, nil
}

type countedOpenFile struct {
	vfs.File
	counter *openFileCounter
}

func (f countedOpenFile) Close() error {
	err := f.File.Close()
	if err == nil {
		f.counter.open.Add(-1)
	}
	return err
}

func TestIdleRepositoriesHoldNoDescriptorForEachPush(t *testing.T) {
	const repos, packs = 5, 12
	source := gittest.Init(t, "--bare", "--template=")
	var blobs []object.ID
	for i := range packs {
		hex := source.Literally("blob", fmt.Sprint(i))
		source.Pipe([]byte(hex+"\n"), "pack-objects", "-q", source.Path("objects/pack/pack"))
		id, _ := object.ParseID(hex)
		blobs = append(blobs, id)
	}
	source.Git("prune-packed")

	disk := &openFileCounter{}
	root := t.TempDir()
	dir, err := wire.OpenDir(t.Context(), root, &wire.DirOptions{Storage: *vfs.On(disk, &storage.Options{})})
	if err != nil {
		t.Fatal(err)
	}
	for i := range repos {
		name := fmt.Sprint(i, ".git")
		if err := os.CopyFS(filepath.Join(root, name), os.DirFS(source.Dir)); err != nil {
			t.Fatal(err)
		}
		repo, release, err := dir.Open(t.Context(), &wire.Request{Repo: name})
		if err != nil {
			t.Fatal(err)
		}
		for _, id := range blobs {
			r, err := repo.Read(t.Context(), id)
			if err != nil {
				t.Fatal(err)
			}
			_, _ = io.Copy(io.Discard, r)
			_ = r.Close()
		}
		release()
	}
	if held := disk.open.Load(); held > 3*repos {
		t.Errorf("%d idle repositories of %d packs hold %d descriptors", repos, packs, held)
	}
	if err := dir.Close(); err != nil || disk.open.Load() != 0 {
		t.Errorf("a closed Dir holds %d descriptors: %v", disk.open.Load(), err)
	}
}
