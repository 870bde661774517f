package pack

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Dir is a [Store] in a directory such as objects/pack, which it can share
// with git.
type Dir struct {
	fsSlot
	path string
}

// fsSlot lets other packages of this module choose the file system.
type fsSlot = vfs.Slot

// OpenDir returns the store in dir. An absent directory is empty, and is
// created by the first Publish.
func OpenDir(ctx context.Context, dir string) *Dir { return &Dir{path: dir} }

func (d *Dir) fsys() vfs.FS { return vfs.In(d) }

// List implements [Store].
func (d *Dir) List(ctx context.Context) ([]FileInfo, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	entries, err := d.fsys().ReadDir(d.path)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	infos := make([]FileInfo, 0, len(entries))
	for _, e := range entries {
		if !storable(e.Name()) {
			continue
		}
		info, err := d.fsys().Stat(filepath.Join(d.path, e.Name()))
		switch {
		case vfs.Absent(err): // Retired meanwhile.
		case err != nil:
			return nil, err
		case info.Mode().IsRegular():
			infos = append(infos, FileInfo{e.Name(), info.Size(), info.ModTime()})
		}
	}
	return infos, nil
}

// Open implements [Store].
func (d *Dir) Open(ctx context.Context, name string) (File, error) {
	if err := checkRequest(ctx, name); err != nil {
		return nil, err
	}
	f, err := vfs.Open(d.fsys(), filepath.Join(d.path, name))
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	if filepath.Ext(name) == ".pack" {
		return &diskFile{file: f, size: info.Size()}, nil
	}
	// Files other than packs are always used mapped, and so need not hold a descriptor.
	defer f.Close()
	data, unmap, err := f.Map(info.Size())
	if err != nil {
		return nil, err
	}
	return &sliceFile{name, data, unmap}, nil
}

// Publish implements [Store].
func (d *Dir) Publish(ctx context.Context, files []Upload) error {
	for _, u := range files {
		if err := checkRequest(ctx, u.Name); err != nil {
			return err
		}
	}
	if err := vfs.MkdirAll(d.fsys(), d.path); err != nil {
		return err
	}
	for i, u := range files {
		if err := d.place(u); err != nil {
			return err
		}
		if i >= len(files)-2 { // The others must be durable before the last file appears.
			if err := d.fsys().SyncDir(d.path); err != nil {
				return err
			}
		}
	}
	return nil
}

// place syncs an upload's content and then gives it its name.
func (d *Dir) place(u Upload) error {
	name := filepath.Join(d.path, u.Name)
	if u.Path != "" {
		err := syncPath(d.fsys(), u.Path)
		switch {
		case vfs.Absent(err):
		case err != nil:
			return err
		case d.fsys().Rename(u.Path, name) == nil:
			return nil
		}
		// The file is gone or on another file system, so the content is copied.
	}
	f, err := createTemp(d.fsys(), d.path, "tmp_pack_")
	if err != nil {
		return err
	}
	if err = u.copyTo(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = d.fsys().Rename(f.Name(), name)
	}
	if err != nil {
		_ = d.fsys().Remove(f.Name())
	}
	return err
}

// Retire implements [Store].
func (d *Dir) Retire(ctx context.Context, names []string) error {
	for _, name := range names {
		if err := checkRequest(ctx, name); err != nil {
			return err
		}
		if err := d.fsys().Remove(filepath.Join(d.path, name)); err != nil && !vfs.Absent(err) {
			return err
		}
	}
	if err := d.fsys().SyncDir(d.path); !vfs.Absent(err) {
		return err
	}
	return nil
}

// is reports whether d is the directory at a path.
func (d *Dir) is(fsys vfs.FS, path string) bool {
	a, errA := d.fsys().Stat(d.path)
	b, errB := fsys.Stat(path)
	return errA == nil && errB == nil && vfs.SameFile(a, b)
}

// createTemp creates a file that is read-only once closed, as git's packs are.
// Windows could not sync such a file later, so there it stays writable.
func createTemp(fsys vfs.FS, dir, prefix string) (vfs.File, error) {
	perm := fs.FileMode(0o444)
	if runtime.GOOS == "windows" {
		perm = 0o666
	}
	return vfs.CreateTemp(fsys, dir, prefix, perm)
}

func syncPath(fsys vfs.FS, path string) error {
	flag := os.O_RDONLY
	if runtime.GOOS == "windows" {
		flag = os.O_RDWR
	}
	f, err := fsys.OpenFile(path, flag, 0)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// diskFile is a [File] whose ReadAt bypasses the mapping, so that what is
// streamed does not stay resident.
type diskFile struct {
	file vfs.File
	size int64

	mu    sync.Mutex
	data  []byte
	unmap func() error
}

func (f *diskFile) Size() int64                             { return f.size }
func (f *diskFile) ReadAt(p []byte, off int64) (int, error) { return f.file.ReadAt(p, off) }

func (f *diskFile) Map() ([]byte, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.unmap == nil {
		data, unmap, err := f.file.Map(f.size)
		if err != nil {
			return nil, err
		}
		f.data, f.unmap = data, unmap
	}
	return f.data, nil
}

func (f *diskFile) Close() (err error) {
	if f.unmap != nil {
		err = f.unmap()
		f.data, f.unmap = nil, nil
	}
	return errors.Join(err, f.file.Close())
}
