package handles

import (
	"bytes"
	"io/fs"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// A pack keeps its descriptor so that it can be streamed past the mapping, where
// whatever is read stays resident. That matters little for a small pack, and most
// for a huge one.
const (
	smallPack = 1 << 20
	hugePack  = 64 << 20
)

// packFile is a pack that may close its descriptor when it is mapped. It then has
// only ReadAt, Stat, Name and Close, and reads from the mapping.
type packFile struct {
	*countedFile

	mu    sync.RWMutex // Held shared while the descriptor or the mapping is read.
	info  fs.FileInfo  // As of when the descriptor was given up.
	data  []byte
	unmap func() error // Ends this file's use of data. Nil unless data stands in for the descriptor.
}

// needsDescriptor reports whether a pack of some size should keep its descriptor.
func (b *Budget) needsDescriptor(size int64) bool {
	allowed := b.limits.Descriptors / 4
	if size >= hugePack {
		allowed += allowed / 2
	}
	return size > smallPack && b.descriptors.Load() <= allowed
}

func (f *packFile) Map(size int64) ([]byte, func() error, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	data, unmap, err := f.countedFile.Map(size)
	if err != nil || f.budget.needsDescriptor(size) {
		return data, unmap, err
	}
	info, err := f.countedFile.Stat()
	if err != nil || info.Size() != size {
		return data, unmap, nil //nolint:nilerr // The mapping is good, but cannot stand in for the file.
	}
	_ = f.countedFile.Close() // It was only read.
	callers, ours := shareMapping(unmap)
	f.info, f.data, f.unmap = info, data, ours
	return data, callers, nil
}

// shareMapping returns two functions, of which the one that is called last unmaps.
func shareMapping(unmap func() error) (first, second func() error) {
	var mu sync.Mutex
	users := 2
	leave := func() error {
		mu.Lock()
		defer mu.Unlock()
		users--
		if users > 0 {
			return nil
		}
		return unmap()
	}
	return sync.OnceValue(leave), sync.OnceValue(leave)
}

func (f *packFile) ReadAt(p []byte, offset int64) (n int, err error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.unmap == nil {
		return f.countedFile.ReadAt(p, offset)
	}
	defer vfs.Guard().Recover(&err, f.Name())
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

func (f *packFile) Stat() (fs.FileInfo, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.unmap == nil {
		return f.countedFile.Stat()
	}
	return f.info, nil
}

func (f *packFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.unmap == nil {
		return f.countedFile.Close()
	}
	unmap := f.unmap
	f.data, f.unmap = nil, nil
	return unmap()
}
