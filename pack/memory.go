package pack

import (
	"bytes"
	"context"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Memory is a [Store] that keeps its files in memory.
type Memory struct {
	mu    sync.RWMutex
	files map[string]memoryEntry
}

type memoryEntry struct {
	FileInfo
	data []byte
}

// NewMemory returns an empty store.
func NewMemory() *Memory { return &Memory{files: map[string]memoryEntry{}} }

// List implements [Store].
func (m *Memory) List(ctx context.Context) ([]FileInfo, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	infos := make([]FileInfo, 0, len(m.files))
	for _, f := range m.files {
		infos = append(infos, f.FileInfo)
	}
	slices.SortFunc(infos, func(a, b FileInfo) int { return strings.Compare(a.Name, b.Name) })
	return infos, nil
}

// Open implements [Store].
func (m *Memory) Open(ctx context.Context, name string) (File, error) {
	if err := checkRequest(ctx, name); err != nil {
		return nil, err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	f, ok := m.files[name]
	if !ok {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return &sliceFile{name: name, data: f.data}, nil
}

// Publish implements [Store].
func (m *Memory) Publish(ctx context.Context, files []Upload) error {
	entries := make([]memoryEntry, len(files))
	for i, u := range files {
		if err := checkRequest(ctx, u.Name); err != nil {
			return err
		}
		var buf bytes.Buffer
		if err := u.copyTo(&buf); err != nil {
			return err
		}
		entries[i] = memoryEntry{FileInfo{u.Name, u.Size, time.Now()}, buf.Bytes()}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range entries {
		m.files[e.Name] = e
	}
	return nil
}

// Retire implements [Store].
func (m *Memory) Retire(ctx context.Context, names []string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range names {
		if err := checkRequest(ctx, name); err != nil {
			return err
		}
		delete(m.files, name)
	}
	return nil
}

// sliceFile is a [File] in memory, which may be mapped memory.
type sliceFile struct {
	name  string
	data  []byte
	unmap func() error // Nil unless data is mapped.
}

func (f *sliceFile) Size() int64          { return int64(len(f.data)) }
func (f *sliceFile) Map() ([]byte, error) { return f.data, nil }

func (f *sliceFile) ReadAt(p []byte, off int64) (n int, err error) {
	defer vfs.Guard().Recover(&err, f.name)
	return bytes.NewReader(f.data).ReadAt(p, off)
}

func (f *sliceFile) Close() error {
	unmap := f.unmap
	f.data, f.unmap = nil, nil
	if unmap == nil {
		return nil
	}
	return unmap()
}
