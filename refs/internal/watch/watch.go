// Package watch keeps what was parsed from a file for as long as the file has
// not been replaced, at the price of one stat per use.
//
// Each time the file is replaced, it is mapped and parsed into a new [Version].
// Versions count their users, so a reader can finish with an old one.
package watch

import (
	"fmt"
	"io/fs"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Parser reads a file's content, which is nil if there is no file. It runs under
// vfs.Guard. The content stays mapped until the value's last use, after which
// free is called if it is not nil.
type Parser[T any] func(data []byte) (value T, free func(), err error)

// File follows one path.
type File[T any] struct {
	fsys  vfs.FS
	path  string
	parse Parser[T]

	mu      sync.Mutex
	current *Version[T]
	closed  bool
}

// Version is the value of one version of the file.
type Version[T any] struct {
	Value T

	info  fs.FileInfo // Nil if there is no file.
	users atomic.Int32
	free  func()

	// The mapping also keeps the inode from being given to a later version,
	// which could have the same size and time.
	unmap func() error
}

// New returns a File that has read nothing yet. Calls of parse are serial.
func New[T any](fsys vfs.FS, path string, parse Parser[T]) *File[T] {
	return &File[T]{fsys: fsys, path: path, parse: parse}
}

// Current returns a version that was the file's at some time during the call.
// The caller releases it.
func (w *File[T]) Current() (*Version[T], error) {
	info, err := w.fsys.Stat(w.path)
	if vfs.Absent(err) {
		info, err = nil, nil
	}
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return nil, fmt.Errorf("%s: %w", w.path, fs.ErrClosed)
	}
	if w.current == nil || !vfs.Unchanged(w.current.info, info) {
		v := &Version[T]{}
		v.users.Store(1)
		if err := w.load(v); err != nil {
			v.Release()
			return nil, err
		}
		w.current.Release()
		w.current = v
	}
	w.current.users.Add(1)
	return w.current, nil
}

// Last returns the version that Current last returned, only to compare with.
func (w *File[T]) Last() *Version[T] {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.current
}

func (w *File[T]) load(v *Version[T]) (err error) {
	defer vfs.Guard().Recover(&err, w.path)
	var data []byte
	data, v.info, v.unmap, err = Map(w.fsys, w.path)
	if err != nil && !vfs.Absent(err) {
		return err
	}
	if runtime.GOOS == "windows" && v.unmap != nil {
		// There, a mapped file cannot be replaced.
		data = slices.Clone(data)
		_, v.unmap = v.unmap(), nil
	}
	v.Value, v.free, err = w.parse(data)
	return err
}

// Close makes Current fail. Versions in use last until they are released.
func (w *File[T]) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.current.Release()
	w.current, w.closed = nil, true
}

// Release ends one use of v, which may be nil.
func (v *Version[T]) Release() {
	if v == nil || v.users.Add(-1) > 0 {
		return
	}
	if v.free != nil {
		v.free()
	}
	if v.unmap != nil {
		_ = v.unmap()
	}
}

// Map maps a whole file.
func Map(fsys vfs.FS, path string) (data []byte, info fs.FileInfo, unmap func() error, err error) {
	f, err := vfs.Open(fsys, path)
	if err != nil {
		return nil, nil, nil, err
	}
	defer f.Close()
	if info, err = f.Stat(); err != nil {
		return nil, nil, nil, err
	}
	if data, unmap, err = f.Map(info.Size()); err != nil {
		return nil, nil, nil, err
	}
	if data == nil {
		data = []byte{}
	}
	return data, info, unmap, nil
}
