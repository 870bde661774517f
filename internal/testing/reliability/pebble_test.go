package reliability

import (
	"io"
	"io/fs"
	"os"

	pebble "github.com/cockroachdb/pebble/v2/vfs"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// pebbleFS puts Pebble on the repository's disk, so that one cut takes both.
type pebbleFS struct {
	pebble.FS // An empty one, for names and locks.
	disk      vfs.FS
}

func newPebbleFS(disk vfs.FS) pebbleFS { return pebbleFS{pebble.NewMem(), disk} }

func (p pebbleFS) open(name string, flag int) (pebble.File, error) {
	f, err := p.disk.OpenFile(name, flag, 0o666)
	if err != nil {
		return nil, err
	}
	return pebbleFile{f, f.Sync}, nil
}

func (p pebbleFS) Create(name string, _ pebble.DiskWriteCategory) (pebble.File, error) {
	return p.open(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
}

func (p pebbleFS) Open(name string, _ ...pebble.OpenOption) (pebble.File, error) {
	return p.open(name, os.O_RDONLY)
}

func (p pebbleFS) OpenReadWrite(name string, _ pebble.DiskWriteCategory, _ ...pebble.OpenOption) (pebble.File, error) {
	return p.open(name, os.O_RDWR|os.O_CREATE)
}

func (p pebbleFS) OpenDir(name string) (pebble.File, error) {
	f, err := vfs.Open(p.disk, name)
	return pebbleFile{f, func() error { return p.disk.SyncDir(name) }}, err
}

func (p pebbleFS) ReuseForWrite(from, to string, c pebble.DiskWriteCategory) (pebble.File, error) {
	if err := p.disk.Rename(from, to); err != nil {
		return nil, err
	}
	return p.OpenReadWrite(to, c)
}

func (p pebbleFS) List(dir string) (names []string, err error) {
	entries, err := p.disk.ReadDir(dir)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, err
}

func (p pebbleFS) Stat(name string) (pebble.FileInfo, error) { return describe(p.disk.Stat(name)) }
func (p pebbleFS) Link(from, to string) error                { return p.disk.Link(from, to) }
func (p pebbleFS) Rename(from, to string) error              { return p.disk.Rename(from, to) }
func (p pebbleFS) Remove(name string) error                  { return p.disk.Remove(name) }
func (p pebbleFS) RemoveAll(name string) error               { return vfs.RemoveAll(p.disk, name) }
func (p pebbleFS) MkdirAll(dir string, _ os.FileMode) error  { return vfs.MkdirAll(p.disk, dir) }
func (p pebbleFS) Lock(string) (io.Closer, error)            { return p.FS.Lock("LOCK") }

type pebbleFile struct {
	vfs.File
	sync func() error
}

func (f pebbleFile) Stat() (pebble.FileInfo, error) { return describe(f.File.Stat()) }
func (f pebbleFile) Sync() error                    { return f.sync() }
func (f pebbleFile) SyncData() error                { return f.sync() }
func (pebbleFile) SyncTo(int64) (bool, error)       { return false, nil }
func (pebbleFile) Preallocate(_, _ int64) error     { return nil }
func (pebbleFile) Prefetch(_, _ int64) error        { return nil }
func (pebbleFile) Fd() uintptr                      { return pebble.InvalidFd }

type pebbleInfo struct{ fs.FileInfo }

func (pebbleInfo) DeviceID() pebble.DeviceID { return pebble.DeviceID{} }

func describe(info fs.FileInfo, err error) (pebble.FileInfo, error) { return pebbleInfo{info}, err }
