package local

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// derived holds the latest of some optional index, so that it is loaded and
// verified once however many Views use it.
type derived[T any] struct {
	mu     sync.Mutex
	stamp  string // Says which files value came from.
	value  T
	files  *mappings // Holds one reference. Nil if there is no value to reuse.
	closed bool
}

// mappings keeps files mapped until the last user releases them.
type mappings struct {
	refs  atomic.Int64
	unmap []func() error
}

func (m *mappings) release() {
	if m != nil && m.refs.Add(-1) == 0 {
		for _, unmap := range m.unmap {
			_ = unmap() // Nothing was written, so nothing can be lost.
		}
	}
}

// get returns the value for a stamp, which is valid for as long as v is. If
// load reports that it may do better next time, it is called again then.
func (d *derived[T]) get(v *View, stamp string, load func(*mappings) (value T, final bool)) T {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.files != nil && d.stamp == stamp {
		v.hold(d.files)
		return d.value
	}
	files := &mappings{}
	value, final := load(files)
	v.hold(files)
	if final && !d.closed {
		files.refs.Add(1)
		d.files.release()
		d.stamp, d.value, d.files = stamp, value, files
	}
	return value
}

func (d *derived[T]) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.files.release()
	d.files, d.closed = nil, true
}

func (v *View) hold(m *mappings) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(m.unmap) > 0 && !slices.Contains(v.held, m) {
		m.refs.Add(1)
		v.held = append(v.held, m)
	}
}

// tryIndex loads one optional index and reports whether that worked. After a failure
// it unmaps what the load mapped, and warns. It also clears *final if the failure
// may be a passing one, so that the next reader tries again.
func (s *Store) tryIndex(ctx context.Context, name string, m *mappings, final *bool, load func() error) bool {
	before := len(m.unmap)
	err := func() (err error) {
		defer vfs.Guard().Recover(&err, name)
		return load()
	}()
	if err == nil {
		return true
	}
	for _, unmap := range m.unmap[before:] {
		_ = unmap()
	}
	m.unmap = m.unmap[:before]
	if ctx.Err() == nil {
		s.Logger.WarnContext(ctx, "ignoring an index that cannot be used", "file", name, "error", err)
	}
	*final = *final && (errors.Is(err, object.ErrCorrupt) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrNotExist))
	return false
}
