package handles_test

import (
	"bytes"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/handles"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/vfstest"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

var plenty = handles.Limits{Descriptors: 1 << 16, Mappings: 1 << 16}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestValuesCloseOnceAndOnlyWhenUnused(t *testing.T) {
	var closed []string
	cache := handles.NewCache[string](handles.NewBudget(plenty), 1, func(value string) error {
		closed = append(closed, value)
		return nil
	})
	want := func(values ...string) {
		t.Helper()
		if !slices.Equal(closed, values) {
			t.Fatalf("closed %q, want %q", closed, values)
		}
		closed = nil
	}

	a := cache.Add("a", "first")
	cache.Add("a", "raced").Retire()
	want("raced")
	if cache.Use("a") != nil {
		t.Error("a retired value is handed out")
	}
	a.Release()
	want("first")

	cache.Add("b", "older").Release()
	cache.Add("c", "newer").Release()
	want("older")

	busy := cache.Add("d", "busy")
	check(t, cache.Close())
	want("newer")
	busy.Release()
	if cache.Add("e", "late") != nil {
		t.Error("a closed cache takes a value")
	}
	want("busy", "late")
}

func TestIdleValuesStayWithinTheBudget(t *testing.T) {
	budget := handles.NewBudget(handles.Limits{Descriptors: 1024, Mappings: 1 << 16})
	fsys := budget.FS(vfs.NewMem())
	check(t, vfs.WriteFile(fsys, "/file", nil, 0o666))
	cache := handles.NewCache[int](budget, 256, func(files []vfs.File) (err error) {
		for _, f := range files {
			err = errors.Join(err, f.Close())
		}
		return err
	})
	for key := range 30 {
		var files []vfs.File
		for range 45 {
			f, err := vfs.Open(fsys, "/file")
			check(t, err)
			files = append(files, f)
		}
		cache.Add(key, files).Release()
	}
	if held := budget.Held().Descriptors; held != 11*45 {
		t.Errorf("idle values hold %d descriptors, want as many as fit in 512", held)
	}
}

func TestRefusedOpenClosesIdleValues(t *testing.T) {
	disk, budget := vfstest.NewDisk(), handles.NewBudget(plenty)
	fsys := budget.FS(disk)
	check(t, vfs.WriteFile(fsys, "/file", nil, 0o666))
	cache := handles.NewCache[int](budget, 256, vfs.File.Close)
	disk.OnCall(func(c vfstest.Call) error {
		if c.Op == "open" && budget.Held().Descriptors >= 3 {
			return syscall.EMFILE
		}
		return nil
	})
	for key := range 10 {
		f, err := vfs.Open(fsys, "/file")
		check(t, err)
		if h := cache.Add(key, f); key < 7 {
			h.Release()
		}
	}
	if _, err := vfs.Open(fsys, "/file"); !errors.Is(err, syscall.EMFILE) {
		t.Errorf("with every value in use: %v", err)
	}
}

func TestPacksDoWithoutWhatIsScarce(t *testing.T) {
	for _, size := range []int{100, 2 << 20} {
		budget := handles.NewBudget(handles.Limits{Descriptors: 16, Mappings: 16})
		fsys, name := budget.FS(vfs.OS{}), filepath.Join(t.TempDir(), "a.pack")
		content := gittest.Noise(1, size)
		check(t, vfs.WriteFile(fsys, name, content, 0o666))
		var files []vfs.File
		for range 20 {
			f, err := vfs.Open(fsys, name)
			check(t, err)
			data, unmap, err := f.Map(int64(size))
			check(t, err)
			if !bytes.Equal(data, content) {
				t.Fatal("the mapping differs from the file")
			}
			check(t, unmap())
			files = append(files, f)
		}
		held := budget.Held()
		if held.Descriptors > 4 || size == 100 && held != (handles.Limits{Mappings: 4}) {
			t.Errorf("20 packs of %d bytes hold %+v", size, held)
		}

		check(t, fsys.Remove(name))
		for _, f := range files {
			got := make([]byte, 50)
			if _, err := f.ReadAt(got, 50); err != nil || !bytes.Equal(got, content[50:100]) {
				t.Errorf("reading a removed pack: %v", err)
			}
			check(t, f.Close())
			if _, err := f.ReadAt(got, 0); !errors.Is(err, fs.ErrClosed) {
				t.Errorf("reading a closed pack: %v", err)
			}
		}
		if held := budget.Held(); held != (handles.Limits{}) {
			t.Errorf("closed packs hold %+v", held)
		}
	}
}
