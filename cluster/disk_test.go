package cluster_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// nodeOn starts a node that has its cache in dir on fsys.
func (x *fixture) nodeOn(fsys vfs.FS, dir string) *node {
	return x.node(cluster.Options{CacheDir: dir, NoGC: true, Storage: *vfs.On(fsys, &storage.Options{})})
}

// read reads a file in a request of its own, after which the repository is idle.
func (n *node) read(name, path string) string {
	n.x.Helper()
	repo, release, err := n.Open(n.x.ctx, &wire.Request{Repo: name})
	n.x.check(err)
	defer release()
	return n.x.readFile(repo, path)
}

func testSmallDisk(x *fixture) {
	const size = 3 << 20
	other, src, dir := x.node(cluster.Options{}), noisy(x, 1), x.TempDir()
	disk := vfstest.NewSmall(vfs.OS{}, dir, size)
	n := x.nodeOn(disk, dir)
	for i := range 7 {
		x.check(other.Import(x.ctx, fmt.Sprint(i), src.Dir))
		x.equal(n.read(fmt.Sprint(i), "file0"), string(gittest.Noise(0, 512<<10)))
		if used := disk.Used(); used > size-size/10 {
			x.Errorf("the cache has taken %d of the disk's %d bytes", used, size)
		}
	}
	if used := disk.Used(); used < size/2 {
		x.Fatalf("the cache has only %d bytes", used)
	}

	// A push, and then a gc, need more than the cache has left free.
	big := noisy(x, 2)
	big.Git("push", "-q", n.url+"big", "main")
	x.commit(n.open("big"), "", "more", "content")
	for i := range 7 {
		n.read(fmt.Sprint(i), "file0")
	}
	must(n.open("big").GC(x.ctx, pruneNow))(x)
	x.equal(other.clone("big").Git("rev-parse", "main^"), big.Git("rev-parse", "main"))
}

// watchedFS counts open files, and can refuse to make files and directories, as
// a disk does that has no block left.
type watchedFS struct {
	vfs.FS
	full atomic.Bool
	open atomic.Int64
}

func (w *watchedFS) Unwrap() vfs.FS             { return w.FS }
func (w *watchedFS) Rewrap(inner vfs.FS) vfs.FS { return &watchedFS{FS: inner} }

func (w *watchedFS) refuses(name string) bool {
	_, err := w.Stat(name)
	return err != nil && w.full.Load()
}

func (w *watchedFS) Mkdir(name string, perm fs.FileMode) error {
	if w.refuses(name) {
		return syscall.ENOSPC
	}
	return w.FS.Mkdir(name, perm)
}

func (w *watchedFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	if flag&os.O_CREATE != 0 && w.refuses(name) {
		return nil, syscall.ENOSPC
	}
	f, err := w.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	w.open.Add(1)
	return watchedFile{f, sync.OnceFunc(func() { w.open.Add(-1) })}, nil
}

type watchedFile struct {
	vfs.File
	closed func()
}

func (f watchedFile) Close() error {
	f.closed()
	return f.File.Close()
}

// Reads go on from S3 when something else has filled the disk.
func testFullDisk(x *fixture) {
	other, large := x.node(cluster.Options{}), noisy(x, 9)
	x.check(other.Import(x.ctx, "small", x.history.Dir))
	x.check(other.Import(x.ctx, "large", large.Dir))
	for _, noNewFiles := range []bool{false, true} {
		dir := x.TempDir()
		disk := vfstest.NewSmall(vfs.OS{}, dir, 100<<20)
		watched := &watchedFS{FS: disk}
		n := x.nodeOn(watched, dir)
		disk.Resize(1)
		watched.full.Store(noNewFiles)
		x.equal(n.clone("small").Refs(), x.history.Refs())
		x.equal(n.clone("large").Refs(), large.Refs())

		work := gittest.Init(x)
		work.Commit(map[string]string{"file": fmt.Sprint(noNewFiles)})
		push := []string{"push", "-q", n.url + "small", fmt.Sprint("main:refs/heads/", noNewFiles)}
		_, err := work.Try(nil, push...)
		x.wantSaying(err, syscall.ENOSPC.Error())
		disk.Resize(100 << 20)
		watched.full.Store(false)
		work.Git(push...)
		work.Git("push", "-q", n.url+"small", fmt.Sprint(":refs/heads/", noNewFiles))

		n.clone("large")
		cached, size := x.filesIn(filepath.Join(dir, "gitkeel-files"))
		if size < 4<<20 {
			x.Errorf("with room again, the cache has only %s", strings.Join(cached, " "))
		}
	}
}

func testIdleDescriptors(x *fixture) {
	watched := &watchedFS{FS: vfs.OS{}}
	n := x.nodeOn(watched, x.TempDir())
	before := watched.open.Load()
	for i := range 4 {
		x.history.Git("push", "-q", n.url+fmt.Sprint(i), "main")
		n.clone(fmt.Sprint(i))
	}
	x.eventually("idle repositories to hold no descriptor", func() bool { return watched.open.Load() == before })
}
