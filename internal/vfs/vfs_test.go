package vfs_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// act makes one of eight changes, and describes the outcome and all that is then in dir.
func act(fsys vfs.FS, dir string, change int, a, b string) string {
	a, b = filepath.Join(dir, a), filepath.Join(dir, b)
	write := func(flag int, fn func(vfs.File) error) error {
		f, err := fsys.OpenFile(a, os.O_WRONLY|flag, 0o666)
		if err != nil {
			return err
		}
		_, err = f.Write([]byte(filepath.Base(b)))
		return errors.Join(err, fn(f), f.Close())
	}
	nothing := func(vfs.File) error { return nil }
	err := []func() error{
		func() error { return fsys.Mkdir(a, 0o777) },
		func() error { return fsys.Remove(a) },
		func() error { return fsys.Rename(a, b) },
		func() error { return fsys.Link(a, b) },
		func() error { return write(os.O_CREATE|os.O_EXCL, nothing) },
		func() error { return write(os.O_CREATE|os.O_APPEND, nothing) },
		func() error { return write(os.O_TRUNC, nothing) },
		func() error { return write(0, func(f vfs.File) error { return f.Truncate(3) }) },
	}[change]()
	return fmt.Sprint("failed: ", err != nil, ", absent: ", change != 2 && change != 3 && vfs.Absent(err), ", left: ", tree(fsys, dir))
}

func tree(fsys vfs.FS, dir string) (text string) {
	entries, _ := fsys.ReadDir(dir)
	for _, e := range entries {
		data, _ := vfs.ReadFile(fsys, filepath.Join(dir, e.Name()))
		text += fmt.Sprintf("%s %t %q (%s) ", e.Name(), e.IsDir(), data, tree(fsys, filepath.Join(dir, e.Name())))
	}
	return text
}

// Every crash and fault test rests on this likeness.
func TestMemBehavesAsTheSystemDoes(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Mem follows Unix")
	}
	random, names := rand.New(rand.NewPCG(1, 2)), []string{"a", "b", "a/a", "a/b", "b/a", "a/a/a"}
	for range 20 {
		mem, dir := vfs.NewMem(), t.TempDir()
		for range 60 {
			change, a, b := random.IntN(8), names[random.IntN(len(names))], names[random.IntN(len(names))]
			if got, want := act(mem, ".", change, a, b), act(vfs.OS{}, dir, change, a, b); got != want {
				t.Fatalf("change %d of %s and %s:\n got %s\nwant %s", change, a, b, got, want)
			}
		}
	}
}

func TestLocks(t *testing.T) {
	for fsys, name := range map[vfs.FS]string{vfs.NewMem(): "lock", vfs.OS{}: filepath.Join(t.TempDir(), "lock")} {
		var files [3]vfs.File
		for i := range files {
			f, err := fsys.OpenFile(name, os.O_RDWR|os.O_CREATE, 0o666)
			check(t, err)
			files[i] = f
		}
		check(t, errors.Join(vfs.Lock(t.Context(), files[0], false), vfs.Lock(t.Context(), files[1], false)))
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if err := vfs.Lock(ended, files[2], true); !errors.Is(err, context.Canceled) {
			t.Errorf("%T: locking alone what others share: %v", fsys, err)
		}
		check(t, errors.Join(files[0].Close(), files[1].Close(), vfs.Lock(t.Context(), files[2], true), files[2].Close()))
	}
}

func TestWriteFileIsAtomicAndDurable(t *testing.T) {
	write := func(d *vfstest.Disk, text string) error {
		if err := vfs.MkdirAll(d, filepath.Join(text, "b")); err != nil {
			return err
		}
		return vfs.WriteFile(d, "file", []byte(text), 0o666)
	}
	left := func(im vfstest.Image) string {
		data, _ := vfs.ReadFile(im.Disk(), "file")
		if !slices.ContainsFunc(im, func(e vfstest.Entry) bool { return e.Path == string(data)+"/b" }) {
			return "no directory"
		}
		return string(data)
	}
	luck := rand.New(rand.NewPCG(1, 2))
	for n, calls := 1, 1; calls >= n-1; n++ {
		d := vfstest.NewDisk()
		check(t, write(d, "old"))
		calls = 0
		d.OnCall(func(c vfstest.Call) error {
			if got := left(d.Cut(luck)); got != "old" && got != "new" {
				t.Errorf("a cut before %v leaves %q", c, got)
			}
			if calls++; calls == n {
				return syscall.ENOSPC
			}
			return nil
		})
		var want error
		err := write(d, "new")
		if calls >= n {
			want = syscall.ENOSPC
		}
		if !errors.Is(err, want) {
			t.Fatalf("call %d of %d failed: %v", n, calls, err)
		}
		d.OnCall(nil)
		if err != nil {
			check(t, write(d, "new"))
		}
		if got := left(d.Cut(nil)); got != "new" || strings.Contains(tree(d, "."), "tmp_") {
			t.Errorf("after failing call %d: %q, in %s", n, got, tree(d, "."))
		}
		check(t, errors.Join(vfs.RemoveAll(d, "old"), vfs.RemoveAll(d, "old")))
		if _, err := d.Stat("old"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("after RemoveAll: %v", err)
		}
	}
}

func TestGuard(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file be truncated")
	}
	f, err := vfs.CreateTemp(vfs.OS{}, t.TempDir(), "", 0o666)
	check(t, errors.Join(err, f.Truncate(1)))
	data, unmap, err := f.Map(1)
	check(t, errors.Join(err, f.Truncate(0), f.Close()))
	read := func(i int) (_ byte, err error) {
		defer vfs.Guard().Recover(&err, "the file")
		return data[i], nil
	}
	if _, err := read(0); err == nil || !strings.Contains(err.Error(), "the file") {
		t.Errorf("reading past the new end: %v", err)
	}
	defer func() {
		if check(t, unmap()); recover() == nil {
			t.Error("an index out of range was taken for a fault")
		}
	}()
	_, _ = read(1)
}
