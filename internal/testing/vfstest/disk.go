// Package vfstest has a file system that fails when it is told to, and knows
// what a power cut would leave of it.
package vfstest

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Call is one call to a [Disk] or to one of its files.
type Call struct {
	Op   string // Such as "create", "write", "sync" or "syncdir".
	Path string
}

// Changes reports whether the call can alter what a power cut leaves.
func (c Call) Changes() bool {
	return !slices.Contains([]string{"open", "stat", "readdir", "read", "mmap", "lock", "close"}, c.Op)
}

// Syncs reports whether the call syncs a file or a directory.
func (c Call) Syncs() bool { return c.Op == "sync" || c.Op == "syncdir" }

// ErrSkip from a hook makes a sync report success and do nothing.
var ErrSkip = errors.New("skip this sync")

// Disk is a [vfs.FS] in memory that remembers what has been synced.
type Disk struct {
	mem *vfs.Mem

	turn sync.Mutex // Held from the hook to the end of its call.
	hook func(Call) error

	mu      sync.Mutex
	content map[inode][]byte                 // Of each file, when last synced.
	entries map[inode]map[string]fs.FileInfo // Of each directory, likewise.
}

// inode is the Sys of a file's info, which stays the same under any name.
type inode = any

// NewDisk returns an empty disk.
func NewDisk() *Disk {
	return &Disk{mem: vfs.NewMem(), content: map[inode][]byte{}, entries: map[inode]map[string]fs.FileInfo{}}
}

// OnCall sets the hook, or nil. It runs before each call, one at a time, and may
// use [Disk.Cut]. If it fails so does the call, after half of a write.
func (d *Disk) OnCall(hook func(Call) error) {
	d.turn.Lock()
	defer d.turn.Unlock()
	d.hook = hook
}

func (d *Disk) do(op, path string, fn func() error) error {
	d.turn.Lock()
	defer d.turn.Unlock()
	if d.hook != nil {
		if err := d.hook(Call{op, path}); errors.Is(err, ErrSkip) {
			return nil
		} else if err != nil {
			return &fs.PathError{Op: op, Path: path, Err: err}
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return fn()
}

func get[T any](d *Disk, op, path string, fn func(string) (T, error)) (result T, err error) {
	err = d.do(op, path, func() (err error) { result, err = fn(path); return err })
	return result, err
}

// OpenFile implements [vfs.FS].
func (d *Disk) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	op := "open"
	if flag&(os.O_CREATE|os.O_TRUNC) != 0 {
		op = "create"
	}
	f, err := get(d, op, name, func(string) (vfs.File, error) { return d.mem.OpenFile(name, flag, perm) })
	if err != nil {
		return nil, err
	}
	return file{f, d}, nil
}

// Stat implements [vfs.FS].
func (d *Disk) Stat(name string) (fs.FileInfo, error) { return get(d, "stat", name, d.mem.Stat) }

// Lstat implements [vfs.FS].
func (d *Disk) Lstat(name string) (fs.FileInfo, error) { return d.Stat(name) }

// RealPath implements [vfs.FS].
func (d *Disk) RealPath(name string) (string, error) { return get(d, "stat", name, d.mem.RealPath) }

// Readlink implements [vfs.FS].
func (d *Disk) Readlink(name string) (string, error) { return get(d, "stat", name, d.mem.Readlink) }

// ReadDir implements [vfs.FS].
func (d *Disk) ReadDir(name string) ([]fs.DirEntry, error) {
	return get(d, "readdir", name, d.mem.ReadDir)
}

// Mkdir implements [vfs.FS].
func (d *Disk) Mkdir(name string, perm fs.FileMode) error {
	return d.do("mkdir", name, func() error { return d.mem.Mkdir(name, perm) })
}

// Remove implements [vfs.FS].
func (d *Disk) Remove(name string) error {
	return d.do("remove", name, func() error { return d.mem.Remove(name) })
}

// Rename implements [vfs.FS].
func (d *Disk) Rename(from, to string) error {
	return d.do("rename", to, func() error { return d.mem.Rename(from, to) })
}

// Link implements [vfs.FS].
func (d *Disk) Link(from, to string) error {
	return d.do("link", to, func() error { return d.mem.Link(from, to) })
}

// Chtimes implements [vfs.FS].
func (d *Disk) Chtimes(name string, modified time.Time) error {
	return d.do("chtimes", name, func() error { return d.mem.Chtimes(name, modified) })
}

// SyncDir implements [vfs.FS].
func (d *Disk) SyncDir(name string) error {
	return d.do("syncdir", name, func() error { return d.syncDir(name) })
}

func (d *Disk) syncDir(name string) error {
	info, err := d.mem.Stat(name)
	if err == nil {
		d.entries[info.Sys()] = d.list(name)
	}
	return err
}

func (d *Disk) list(dir string) map[string]fs.FileInfo {
	entries, _ := d.mem.ReadDir(dir)
	infos := make(map[string]fs.FileInfo, len(entries))
	for _, e := range entries {
		infos[e.Name()], _ = e.Info()
	}
	return infos
}

type file struct {
	vfs.File
	disk *Disk
}

func (f file) Read(p []byte) (int, error) {
	return get(f.disk, "read", f.Name(), func(string) (int, error) { return f.File.Read(p) })
}

func (f file) ReadAt(p []byte, offset int64) (int, error) {
	return get(f.disk, "read", f.Name(), func(string) (int, error) { return f.File.ReadAt(p, offset) })
}

func (f file) Write(p []byte) (int, error) { return f.write(p, f.File.Write) }

func (f file) WriteAt(p []byte, offset int64) (int, error) {
	return f.write(p, func(p []byte) (int, error) { return f.File.WriteAt(p, offset) })
}

func (f file) write(p []byte, write func([]byte) (int, error)) (int, error) {
	n, err := get(f.disk, "write", f.Name(), func(string) (int, error) { return write(p) })
	if err != nil {
		f.disk.mu.Lock()
		defer f.disk.mu.Unlock()
		n, _ = write(p[:len(p)/2])
	}
	return n, err
}

func (f file) Truncate(size int64) error {
	return f.disk.do("truncate", f.Name(), func() error { return f.File.Truncate(size) })
}

func (f file) Stat() (fs.FileInfo, error) {
	return get(f.disk, "stat", f.Name(), func(string) (fs.FileInfo, error) { return f.File.Stat() })
}

func (f file) Map(size int64) (data []byte, unmap func() error, err error) {
	err = f.disk.do("mmap", f.Name(), func() (err error) { data, unmap, err = f.File.Map(size); return err })
	return data, unmap, err
}

func (f file) TryLock(exclusive bool) (bool, error) {
	return get(f.disk, "lock", f.Name(), func(string) (bool, error) { return f.File.TryLock(exclusive) })
}

func (f file) Sync() error {
	return f.disk.do("sync", f.Name(), func() error {
		info, err := f.File.Stat()
		if err != nil {
			return err
		}
		data, _, err := f.File.Map(info.Size())
		f.disk.content[info.Sys()] = slices.Clone(data)
		return err
	})
}

// Close lets go of the file even if it fails, as the system's does.
func (f file) Close() error {
	return errors.Join(f.disk.do("close", f.Name(), func() error { return nil }), f.File.Close())
}
