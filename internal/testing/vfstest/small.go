package vfstest

import (
	"io/fs"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Small makes one directory of a file system behave as a disk of limited size.
// A write that does not fit stores what does, and fails with ENOSPC. Files
// outside the directory have no limit.
//
// It adds up the files' sizes for each write, so it also sees what others put
// there, and it suits only tests with few files.
type Small struct {
	vfs.FS
	root string

	mu   sync.Mutex // Held from measuring to the end of a write.
	size int64
}

// NewSmall returns fsys with room for size bytes below root.
func NewSmall(fsys vfs.FS, root string, size int64) *Small {
	if real, err := fsys.RealPath(root); err == nil {
		root = real
	}
	return &Small{FS: fsys, root: root, size: size}
}

// Resize changes the size of the disk. It may be less than what is in use.
func (s *Small) Resize(size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.size = size
}

// Used returns the sum of the sizes of the files on the disk.
func (s *Small) Used() int64 { return BytesBelow(s.FS, s.root) }

// BytesBelow returns the sum of the sizes of the files below a directory.
func BytesBelow(fsys vfs.FS, dir string) (total int64) {
	entries, _ := fsys.ReadDir(dir)
	for _, e := range entries {
		if e.IsDir() {
			total += BytesBelow(fsys, filepath.Join(dir, e.Name()))
			continue
		}
		if info, err := e.Info(); err == nil {
			total += info.Size()
		}
	}
	return total
}

// Space implements [diskspace.Meter].
func (s *Small) Space(path string) (diskspace.Space, error) {
	if !s.holds(path) {
		return diskspace.Space{}, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return diskspace.Space{Total: s.size, Free: s.free()}, nil
}

func (s *Small) free() int64 { return max(s.size-s.Used(), 0) }

func (s *Small) holds(path string) bool {
	rel, err := filepath.Rel(s.root, path)
	return err == nil && filepath.IsLocal(rel)
}

// OpenFile implements [vfs.FS].
func (s *Small) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := s.FS.OpenFile(name, flag, perm)
	if err != nil || !s.holds(name) {
		return f, err
	}
	return smallFile{f, s}, nil
}

type smallFile struct {
	vfs.File
	disk *Small
}

func (f smallFile) Write(p []byte) (int, error) { return f.write(p, 0, f.File.Write) }

func (f smallFile) WriteAt(p []byte, offset int64) (int, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	overwritten := max(info.Size()-offset, 0)
	return f.write(p, overwritten, func(p []byte) (int, error) { return f.File.WriteAt(p, offset) })
}

// write stores as much of p as fits. Its first overwritten bytes take no new space.
func (f smallFile) write(p []byte, overwritten int64, write func([]byte) (int, error)) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	fits := min(int64(len(p)), overwritten+f.disk.free())
	n, err := write(p[:fits])
	if err == nil && n < len(p) {
		err = &fs.PathError{Op: "write", Path: f.Name(), Err: syscall.ENOSPC}
	}
	return n, err
}
