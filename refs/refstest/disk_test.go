package refstest_test

import (
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// disk is a file system for one goroutine that knows what has been synced, and
// calls step before each operation, which fails if step does.
type disk struct {
	*vfs.Mem
	step    func(op string) error
	content map[any][]byte                 // Of each file, when last synced.
	entries map[any]map[string]fs.FileInfo // Of each directory, likewise.
}

func newDisk() *disk {
	return &disk{vfs.NewMem(), func(string) error { return nil }, map[any][]byte{}, map[any]map[string]fs.FileInfo{}}
}

func (d *disk) do(op string, fn func() error) error {
	if err := d.step(op); err != nil {
		return err
	}
	return fn()
}

func (d *disk) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	var f vfs.File
	if err := d.do("open", func() (err error) { f, err = d.Mem.OpenFile(name, flag, perm); return }); err != nil {
		return nil, err
	}
	return diskFile{f, d}, nil
}

func (d *disk) Stat(name string) (info fs.FileInfo, err error) {
	err = d.do("stat", func() error { info, err = d.Mem.Stat(name); return err })
	return info, err
}

func (d *disk) Lstat(name string) (fs.FileInfo, error) { return d.Stat(name) }

func (d *disk) ReadDir(name string) (list []fs.DirEntry, err error) {
	err = d.do("readdir", func() error { list, err = d.Mem.ReadDir(name); return err })
	return list, err
}

func (d *disk) Mkdir(name string, perm fs.FileMode) error {
	return d.do("mkdir", func() error { return d.Mem.Mkdir(name, perm) })
}

func (d *disk) Remove(name string) error {
	return d.do("remove", func() error { return d.Mem.Remove(name) })
}

func (d *disk) Rename(from, to string) error {
	return d.do("rename", func() error { return d.Mem.Rename(from, to) })
}

func (d *disk) Link(from, to string) error {
	return d.do("link", func() error { return d.Mem.Link(from, to) })
}

func (d *disk) SyncDir(name string) error {
	return d.do("sync", func() error {
		info, err := d.Mem.Stat(name)
		if err == nil {
			d.entries[info.Sys()] = d.list(name)
		}
		return err
	})
}

func (d *disk) list(dir string) map[string]fs.FileInfo {
	infos := map[string]fs.FileInfo{}
	entries, _ := d.Mem.ReadDir(dir)
	for _, e := range entries {
		infos[e.Name()], _ = e.Info()
	}
	return infos
}

type diskFile struct {
	vfs.File
	disk *disk
}

func (f diskFile) Read(p []byte) (n int, err error) {
	err = f.disk.do("read", func() error { n, err = f.File.Read(p); return err })
	return n, err
}

func (f diskFile) Write(p []byte) (n int, err error) {
	err = f.disk.do("write", func() error { n, err = f.File.Write(p); return err })
	return n, err
}

func (f diskFile) Sync() error {
	return f.disk.do("sync", func() error {
		info, err := f.Stat()
		if err != nil {
			return err
		}
		data, _, err := f.Map(info.Size())
		f.disk.content[info.Sys()] = slices.Clone(data)
		return err
	})
}

// cut returns what a power cut might leave. Content that was not synced is lost.
// So is each change to a directory, or with luck, only some of them.
func (d *disk) cut(t *testing.T, luck *rand.Rand) *vfs.Mem {
	left := vfs.NewMem()
	var restore func(path string, info fs.FileInfo)
	restore = func(path string, info fs.FileInfo) {
		if !info.IsDir() {
			f, err := left.OpenFile(path, os.O_CREATE|os.O_WRONLY, info.Mode())
			check(t, err)
			_, err = f.Write(d.content[info.Sys()])
			check(t, err)
			return
		}
		check(t, vfs.MkdirAll(left, path))
		synced := d.entries[info.Sys()]
		latest := synced
		if now, err := d.Mem.Stat(path); err == nil && vfs.SameFile(now, info) && luck != nil {
			latest = d.list(path)
		}
		names := slices.AppendSeq(slices.Collect(maps.Keys(synced)), maps.Keys(latest))
		slices.Sort(names)
		for _, name := range slices.Compact(names) {
			child := synced[name]
			if luck != nil && luck.IntN(2) == 0 {
				child = latest[name]
			}
			if child != nil {
				restore(filepath.Join(path, name), child)
			}
		}
	}
	root, err := d.Mem.Stat(".")
	check(t, err)
	restore(".", root)
	return left
}
