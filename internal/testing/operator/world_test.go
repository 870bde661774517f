package operator

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/external/odburl"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// branches is the model of one repository: what each branch must point at.
type branches map[string]string

// world is a server with one ODB, and what its users have been promised.
type world struct {
	t      *testing.T
	rng    *rand.Rand
	root   string
	mount  string // The store is in here.
	scheme string
	disk   *fillable
	work   *gittest.Repo // The client, which has every commit.

	opener *odburl.Opener
	dir    *wire.Dir
	web    *httptest.Server

	model   map[string]branches // By the repository's name in the root.
	away    map[string]branches // By the path of a copy that is elsewhere.
	configs map[string][]byte   // An older config of each repository.
	removed map[string]bool     // The paths of repositories that have been deleted.
	serial  int
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{
		t: t, rng: rand.New(rand.NewPCG(seed, 1)), scheme: []string{"dir", "pebble"}[seed%2], disk: new(fillable), work: gittest.Init(t),
		model: map[string]branches{}, away: map[string]branches{}, configs: map[string][]byte{}, removed: map[string]bool{},
	}
	w.root = w.tempDir()
	w.mount = w.tempDir()
	w.check(w.start())
	t.Cleanup(w.stop)
	return w
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) tempDir() string {
	dir, err := filepath.EvalSymlinks(w.t.TempDir())
	w.check(err)
	return dir
}

func (w *world) path(name string) string { return filepath.Join(w.root, name) }

func (w *world) options() *storage.Options { return &storage.Options{OpenODB: w.opener.Open} }

func (w *world) start() (err error) {
	w.opener = new(odburl.Opener)
	w.dir, err = wire.OpenDir(w.t.Context(), w.root, &wire.DirOptions{
		Storage: *vfs.On(w.disk, w.options()),
		NoGC:    true, // So that the seed alone decides what happens when.
		ODBs:    []wire.DirODB{{Name: "media", URL: w.scheme + ":" + filepath.Join(w.mount, "media")}},
	})
	if err != nil {
		w.check(w.opener.Close())
		return err
	}
	w.web = httptest.NewServer(&wire.Server{Repos: w.dir, Create: w.dir.Create, Authorize: func(context.Context, *wire.Request) error { return nil }})
	return nil
}

func (w *world) stop() {
	if w.web == nil {
		return
	}
	w.web.Close()
	w.web = nil
	w.check(w.dir.Close())
	w.check(w.opener.Close())
}

// in runs a job in a repository, as a command beside the server would.
func (w *world) in(path string, job func(*storage.Repository) error) error {
	repo, err := storage.Open(w.t.Context(), path, w.options())
	w.check(err)
	defer repo.Close()
	return job(repo)
}

// pick returns a random key, whatever the order of the map.
func pick[V any](w *world, m map[string]V) string {
	keys := slices.Sorted(maps.Keys(m))
	return keys[w.rng.IntN(len(keys))]
}

func (w *world) newName() string {
	w.serial++
	return fmt.Sprintf("r%d.git", w.serial)
}

// verify clones every repository with stock git, which checks that it is whole.
// The caches are emptied first, or they would hide what the store has lost.
func (w *world) verify() {
	w.t.Helper()
	for name, want := range w.model {
		cached, _ := filepath.Glob(filepath.Join(w.path(name), "gitkeel", "cache", "*", "*"))
		for _, file := range cached {
			w.check(os.RemoveAll(file))
		}
		clone := gittest.Clone(w.t, w.web.URL+"/"+name, "--mirror")
		got := branches{}
		for line := range strings.Lines(clone.Git("for-each-ref", "--format=%(refname:short) %(objectname)")) {
			branch, id, _ := strings.Cut(strings.TrimSpace(line), " ")
			got[branch] = id
		}
		if !maps.Equal(got, want) {
			w.t.Fatalf("%s has %v, want %v", name, got, want)
		}
		w.check(os.RemoveAll(clone.Dir))
	}
	for path := range w.away {
		w.check(w.in(path, func(repo *storage.Repository) error {
			for problem, err := range repo.Fsck(w.t.Context(), &storage.FsckOptions{External: true}) {
				return fmt.Errorf("%s: %v %w", path, problem, err)
			}
			return nil
		}))
	}
}

// fillable is the real file system, with a limit on what can still be written.
// Only the root's files pass through it, not the store's.
type fillable struct {
	vfs.OS
	limited atomic.Bool
	room    atomic.Int64
}

type fillableFile struct {
	vfs.File
	disk *fillable
}

func (d *fillable) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := d.OS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return fillableFile{f, d}, nil
}

func (f fillableFile) take(n int) error {
	if f.disk.limited.Load() && f.disk.room.Add(-int64(n)) < 0 {
		return &fs.PathError{Op: "write", Path: f.Name(), Err: syscall.ENOSPC}
	}
	return nil
}

func (f fillableFile) Write(p []byte) (int, error) {
	if err := f.take(len(p)); err != nil {
		return 0, err
	}
	return f.File.Write(p)
}

func (f fillableFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.take(len(p)); err != nil {
		return 0, err
	}
	return f.File.WriteAt(p, offset)
}
