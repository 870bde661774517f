package loose

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

var errDisk = errors.New("disk failed")

// spyFS reports the calls that make a write durable, and lets them fail.
type spyFS struct {
	vfs.FS
	call func(op string) error
}

type spyFile struct {
	vfs.File
	call func(op string) error
}

func (s spyFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := s.FS.OpenFile(name, flag, perm)
	return spyFile{f, s.call}, err
}

func (s spyFS) Rename(from, to string) error {
	if err := s.call("rename"); err != nil {
		return err
	}
	return s.FS.Rename(from, to)
}

func (s spyFS) SyncDir(name string) error { return s.call("sync:" + filepath.Base(name)) }
func (f spyFile) Sync() error             { return f.call("sync") }

func (f spyFile) Read(p []byte) (int, error) {
	if err := f.call("read"); err != nil {
		return 0, err
	}
	return f.File.Read(p)
}

func spied(t *testing.T, call func(op string) error) *Store {
	mem := vfs.NewMem()
	must(t, mem.Mkdir("objects", 0o777))
	return vfs.On(spyFS{mem, call}, Open(t.Context(), "objects", object.SHA1))
}

func wantNoLitter(t *testing.T, s *Store) {
	t.Helper()
	entries, err := s.fs().ReadDir(s.dir)
	must(t, err)
	for _, e := range entries {
		if !e.IsDir() {
			t.Errorf("%s was left behind", e.Name())
		}
	}
}

func TestWriteSyncsInOrder(t *testing.T) {
	var ops []string
	s := spied(t, func(op string) error {
		ops = append(ops, op)
		return nil
	})
	expect := func(want string) {
		t.Helper()
		if got := strings.Join(ops, " "); got != want {
			t.Errorf("calls: %s, want %s", got, want)
		}
		ops = nil
	}
	id := put(t, s, []byte("hello\n"))
	expect("sync sync:objects rename sync:ce")
	must(t, s.Delete(t.Context(), id))
	put(t, s, []byte("hello\n"))
	expect("sync rename sync:ce")

	id = put(t, s, bytes.Repeat(gittest.Noise(1, 3000), 100))
	ops = nil
	_, err := s.Stat(t.Context(), id)
	must(t, err)
	expect("") // The first bytes were enough.
}

func TestWriteAfterEachFailure(t *testing.T) {
	for _, failing := range []string{"sync", "sync:objects", "rename", "sync:ce"} {
		tries := 0
		s := spied(t, func(op string) error {
			if op == failing {
				if tries++; tries == 1 {
					return errDisk
				}
			}
			return nil
		})
		if _, err := s.Write(t.Context(), object.TypeBlob, 6, strings.NewReader("hello\n")); !errors.Is(err, errDisk) {
			t.Errorf("%s failed, but Write returned %v", failing, err)
		}
		wantNoLitter(t, s)
		if put(t, s, []byte("hello\n")); tries != 2 {
			t.Errorf("%s was called %d times, want a second try", failing, tries)
		}
	}
}

func TestWriteSurvivesPruningOfItsDirectory(t *testing.T) {
	var s *Store
	var once sync.Once
	s = spied(t, func(op string) (err error) {
		if op == "rename" {
			once.Do(func() { err = s.fs().Remove("objects/ce") })
		}
		return err
	})
	_, err := get(t, s, put(t, s, []byte("hello\n")))
	must(t, err)
}

func TestWriteKeepsAGoodCopy(t *testing.T) {
	s := Open(t.Context(), t.TempDir(), object.SHA256)
	for _, size := range []int{10, 2 * chunkSize} {
		content := gittest.Noise(1, size)
		path := s.Path(put(t, s, content))
		must(t, s.fs().Chtimes(path, time.Unix(1e9, 0)))
		old, err := os.Stat(path)
		must(t, err)
		put(t, s, content)
		now, err := os.Stat(path)
		must(t, err)
		if !os.SameFile(old, now) || !now.ModTime().After(old.ModTime()) || now.Mode()&0o222 != 0 {
			t.Errorf("%d bytes: want the same read-only file, fresher; got %v from %v", size, now.Mode(), now.ModTime())
		}
	}
	wantNoLitter(t, s)
}

func TestWriteRefusesWrongContent(t *testing.T) {
	s := spied(t, func(string) error { return nil })
	for _, size := range []int{1, chunkSize, 2 * chunkSize} {
		for name, c := range map[string]struct {
			content io.Reader
			want    error
		}{
			"short":         {bytes.NewReader(make([]byte, size-1)), object.ErrCorrupt},
			"long":          {bytes.NewReader(make([]byte, size+1)), object.ErrCorrupt},
			"fails finally": {io.MultiReader(bytes.NewReader(make([]byte, size)), iotest.ErrReader(errDisk)), errDisk},
		} {
			if _, err := s.Write(t.Context(), object.TypeBlob, int64(size), c.content); !errors.Is(err, c.want) {
				t.Errorf("%s content for %d bytes: got %v, want %v", name, size, err, c.want)
			}
		}
	}
	_, err := s.Write(t.Context(), 0, 0, strings.NewReader(""))
	errtest.Says(t, err, "no object has type 0")
	if ids := list(t, s, ""); ids != nil {
		t.Errorf("the store has %v", ids)
	}
	wantNoLitter(t, s)
}

func TestConcurrentWrites(t *testing.T) {
	s := vfs.On(vfs.NewMem(), Open(t.Context(), "objects", object.SHA1))
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for i := range 50 {
				content := gittest.Noise(byte(i), 100+i)
				id, err := s.Write(t.Context(), object.TypeBlob, int64(len(content)), bytes.NewReader(content))
				if got, readErr := get(t, s, id); err != nil || !bytes.Equal(got, content) {
					t.Errorf("object %d: %v, %v", i, err, readErr)
				}
			}
		})
	}
	wg.Wait()
	wantNoLitter(t, s)
}
