// Package pebbletest gives Pebble a disk in memory that can fill up.
package pebbletest

import (
	"io/fs"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Disk is a file system of limited size, for a database in the directory [Dir].
// It has no hard links, so that each file's bytes count once.
type Disk struct {
	*vfs.MemFS
	size int64

	mu      sync.Mutex
	foreign int64 // The bytes that other programs take.
	quota   bool
}

// Dir is the only directory whose files take space.
const Dir = "db"

// NewDisk returns an empty disk.
func NewDisk(size int64) *Disk { return &Disk{MemFS: vfs.NewMem(), size: size} }

// NewDiskWithQuota returns a disk that always claims to have plenty of room, as
// one with a quota does.
func NewDiskWithQuota(size int64) *Disk { return &Disk{MemFS: vfs.NewMem(), size: size, quota: true} }

// Fill lets another program take all the free space.
func (d *Disk) Fill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.foreign += d.free()
}

// Unfill gives back what Fill took.
func (d *Disk) Unfill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.foreign = 0
}

// Used returns the size of the database's files.
func (d *Disk) Used() int64 {
	var used int64
	names, _ := d.List(Dir)
	for _, name := range names {
		if info, err := d.Stat(d.PathJoin(Dir, name)); err == nil {
			used += info.Size()
		}
	}
	return used
}

func (d *Disk) free() int64 { return max(0, d.size-d.foreign-d.Used()) }

// GetDiskUsage implements vfs.FS.
func (d *Disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.quota {
		return vfs.DiskUsage{AvailBytes: 1 << 40, TotalBytes: uint64(d.size)}, nil
	}
	return vfs.DiskUsage{AvailBytes: uint64(d.free()), TotalBytes: uint64(d.size)}, nil
}

// Link implements vfs.FS, by failing.
func (d *Disk) Link(from, _ string) error {
	return &fs.PathError{Op: "link", Path: from, Err: syscall.EPERM}
}

// Create implements vfs.FS.
func (d *Disk) Create(name string, c vfs.DiskWriteCategory) (vfs.File, error) {
	return d.limit(d.MemFS.Create(name, c))
}

// OpenReadWrite implements vfs.FS.
func (d *Disk) OpenReadWrite(name string, c vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return d.limit(d.MemFS.OpenReadWrite(name, c, opts...))
}

// ReuseForWrite implements vfs.FS.
func (d *Disk) ReuseForWrite(from, to string, c vfs.DiskWriteCategory) (vfs.File, error) {
	return d.limit(d.MemFS.ReuseForWrite(from, to, c))
}

func (d *Disk) limit(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return &file{File: f, disk: d}, nil
}

type file struct {
	vfs.File
	disk   *Disk
	offset int64
}

func (f *file) Write(p []byte) (int, error) {
	n, err := f.WriteAt(p, f.offset)
	f.offset += int64(n)
	return n, err
}

// WriteAt writes as much as fits.
func (f *file) WriteAt(p []byte, offset int64) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	room := max(0, info.Size()+f.disk.free()-offset)
	n, err := f.File.WriteAt(p[:min(int64(len(p)), room)], offset)
	if err == nil && n < len(p) {
		err = syscall.ENOSPC
	}
	return n, err
}
