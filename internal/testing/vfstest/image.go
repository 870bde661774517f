package vfstest

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Image is a disk at rest. A directory comes before what is in it.
type Image []Entry

// Entry is a file or a directory of an [Image].
type Entry struct {
	Path     string // From the root, with slashes.
	Mode     fs.FileMode
	Modified time.Time
	Data     []byte // Shared: replace it rather than change it.
}

// Cut returns what a power cut might leave. With no luck that is only what was
// synced. With luck, each other change to a directory survives or not by itself,
// and so does the unsynced part of each file: whole, cut short or as zeros.
func (d *Disk) Cut(luck *rand.Rand) Image {
	d.mu.Lock()
	defer d.mu.Unlock()
	root, _ := d.mem.Stat(".")
	return d.cutDir(nil, ".", root, luck)
}

// Snapshot returns all that is on the disk, synced or not.
func (d *Disk) Snapshot() Image {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.snapshot(nil, ".")
}

func (d *Disk) snapshot(im Image, dir string) Image {
	infos := d.list(dir)
	for _, name := range slices.Sorted(maps.Keys(infos)) {
		e := Entry{Path: path.Join(dir, name), Mode: infos[name].Mode(), Modified: infos[name].ModTime()}
		e.Data, _ = vfs.ReadFile(d.mem, e.Path)
		im = d.snapshot(append(im, e), e.Path)
	}
	return im
}

func (d *Disk) cutDir(left Image, dir string, info fs.FileInfo, luck *rand.Rand) Image {
	synced := d.entries[info.Sys()]
	latest := synced
	if luck != nil && d.isAt(dir, info) {
		latest = d.list(dir)
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(synced)), maps.Keys(latest))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		child := synced[name]
		if luck != nil && luck.IntN(2) == 0 {
			child = latest[name]
		}
		if child == nil {
			continue
		}
		e := Entry{path.Join(dir, name), child.Mode(), child.ModTime(), d.content[child.Sys()]}
		if child.IsDir() {
			left = d.cutDir(append(left, e), e.Path, child, luck)
			continue
		}
		if luck != nil && d.isAt(e.Path, child) {
			now, _ := vfs.ReadFile(d.mem, e.Path)
			e.Data = tear(e.Data, now, luck)
		}
		left = append(left, e)
	}
	return left
}

func (d *Disk) isAt(name string, info fs.FileInfo) bool {
	now, err := d.mem.Stat(name)
	return err == nil && vfs.SameFile(now, info)
}

// tear returns something between a file's synced content and its latest.
func tear(synced, latest []byte, luck *rand.Rand) []byte {
	if bytes.Equal(synced, latest) {
		return synced
	}
	kept := 0
	for kept < min(len(synced), len(latest)) && synced[kept] == latest[kept] {
		kept++
	}
	kept += luck.IntN(len(latest) - kept + 1)
	switch luck.IntN(4) {
	case 0:
		return synced
	case 1:
		return latest[:kept]
	case 2:
		clear(latest[kept:])
	}
	return latest
}

// Disk returns a new disk that holds the image, all of it synced.
func (im Image) Disk() *Disk {
	d := NewDisk()
	if err := im.CopyTo(d, "."); err != nil {
		panic(err) // Only an image that no disk left can fail.
	}
	_ = d.syncDir(".")
	for _, e := range im {
		if e.Mode.IsDir() {
			_ = d.syncDir(e.Path)
		} else if info, err := d.mem.Stat(e.Path); err == nil {
			d.content[info.Sys()] = e.Data
			_ = d.mem.Chtimes(e.Path, e.Modified)
		}
	}
	return d
}

// CopyTo creates the image's files in a directory.
func (im Image) CopyTo(fsys vfs.FS, dir string) error {
	for _, e := range im {
		if err := e.create(fsys, path.Join(dir, e.Path)); err != nil {
			return err
		}
	}
	return nil
}

func (e Entry) create(fsys vfs.FS, name string) error {
	if e.Mode.IsDir() {
		return fsys.Mkdir(name, e.Mode.Perm())
	}
	f, err := fsys.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, e.Mode)
	if err != nil {
		return err
	}
	_, err = f.Write(e.Data)
	return errors.Join(err, f.Close())
}
