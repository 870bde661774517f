package external

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Memory is a [Backend] and a [RecordStore] that keeps everything in memory.
type Memory struct {
	mu      sync.RWMutex
	objects map[object.ID]stored
	records recorddir.Dir
}

type stored struct {
	info    object.Info
	content []byte
}

// NewMemory returns an empty backend.
func NewMemory() *Memory {
	return &Memory{objects: map[object.ID]stored{}, records: recorddir.Dir{FS: vfs.NewMem(), Store: string(filepath.Separator)}}
}

// Stat implements [Backend].
func (m *Memory) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	var found []object.Info
	for _, id := range ids {
		if o, ok := m.objects[id]; ok {
			found = append(found, o.info)
		}
	}
	return found, nil
}

// Get implements [Backend].
func (m *Memory) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	o, ok := m.objects[id]
	if !ok {
		return nil, &object.NotFoundError{ID: id}
	}
	return &object.Reader{Info: o.info, ReadCloser: io.NopCloser(bytes.NewReader(o.content))}, nil
}

// Put implements [Backend].
func (m *Memory) Put(ctx context.Context, info object.Info, r io.Reader) error {
	content, err := io.ReadAll(odbio.Exact(ctx, info, r))
	if err != nil {
		return fmt.Errorf("put %s: %w", info.ID, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.objects[info.ID] = stored{info, content}
	return nil
}

// List implements [Backend].
func (m *Memory) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return odbio.Seq(ctx, func(emit func(object.Info) error) error {
		m.mu.RLock()
		all := slices.Collect(maps.Values(m.objects))
		m.mu.RUnlock()
		for _, o := range all {
			if err := emit(o.info); err != nil {
				return err
			}
		}
		return nil
	})
}

// Delete implements [Backend].
func (m *Memory) Delete(ctx context.Context, id object.ID) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.objects, id)
	return nil
}
