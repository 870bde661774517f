// Package diskcache keeps parts of remote, immutable objects on a local disk,
// within a budget.
//
// An object is one sparse file, filled a chunk at a time. The caller has each
// chunk's checksum, and no byte is used before it has matched. So the files need
// no header and no sync, and may be damaged or deleted between uses.
package diskcache

import (
	"container/list"
	"context"
	"encoding/binary"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// chunkSize is part of the stored format: see [Object].
const chunkSize = 512 << 10

// Object describes a remote object.
type Object struct {
	Key  string // Its last element is unique, and a valid file name.
	Size int64
	Sums []byte // A big-endian xxhash64 of each chunk.
}

func (o Object) chunks() int { return int((o.Size + chunkSize - 1) / chunkSize) }

// span returns the offset and length of some chunks.
func (o Object) span(first, count int) (offset, length int64) {
	offset = int64(first) * chunkSize
	return offset, min(int64(count)*chunkSize, o.Size-offset)
}

func (o Object) matches(n int, chunk []byte) bool {
	return len(o.Sums) >= 8*(n+1) && xxhash.Sum64(chunk) == binary.BigEndian.Uint64(o.Sums[8*n:])
}

// Options configure a Cache.
type Options struct {
	Limit int64

	// Fetch opens a range of an object.
	Fetch func(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)

	// Squeeze is called when only open files are left to evict. It closes some
	// if it can, and reports whether it did.
	Squeeze func() bool
}

// Cache is a directory that nothing else uses.
type Cache struct {
	Options
	fs      vfs.FS
	dir     string
	ctx     context.Context // Of downloads, which many readers may be waiting for.
	stop    context.CancelFunc
	loading sync.WaitGroup

	mu      sync.Mutex
	used    int64
	entries map[string]*entry
	idle    list.List // Those without users, least recently used first.
}

// entry is one file. The Cache's mutex guards it.
type entry struct {
	name    string
	charged int64 // At least what it takes on disk.
	users   int
	place   *list.Element
	file    vfs.File    // While it has users.
	stamp   fs.FileInfo // When the last one left.

	have      []bool // The chunks that are on disk and have been checked.
	missing   int
	inherited bool // Others may be on disk too.
	flights   map[int]*flight
}

// Open takes over what an earlier process left in dir.
func Open(ctx context.Context, dir string, opts Options) (*Cache, error) {
	c := &Cache{Options: opts, fs: vfs.From(ctx), dir: dir, entries: map[string]*entry{}}
	found, err := c.fs.ReadDir(dir)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	var infos []fs.FileInfo
	for _, f := range found {
		if info, err := f.Info(); err == nil && info.Mode().IsRegular() {
			infos = append(infos, info)
		}
	}
	slices.SortFunc(infos, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, info := range infos {
		e := &entry{name: info.Name(), charged: info.Size()}
		c.entries[e.name], e.place = e, c.idle.PushBack(e)
		c.used += e.charged
	}
	c.evict(0)
	c.ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	return c, nil
}

// Close ends all downloads.
func (c *Cache) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.loading.Wait()
}

// Has reports whether some of an object may be here.
func (c *Cache) Has(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[path.Base(key)] != nil
}

// Add reads a new object and returns it with its Sums. If there is room, it
// keeps a copy.
func (c *Cache) Add(o Object, content io.ReaderAt) (Object, error) {
	e, err := c.use(o)
	if err == nil {
		defer c.release(e)
	}
	keep := err == nil && c.reserve(e, o, o.Size, false)
	buf := make([]byte, min(o.Size, chunkSize))
	for n := range o.chunks() {
		offset, length := o.span(n, 1)
		if _, err := io.ReadFull(io.NewSectionReader(content, offset, length), buf[:length]); err == io.EOF {
			return o, io.ErrUnexpectedEOF
		} else if err != nil {
			return o, err
		}
		o.Sums = binary.BigEndian.AppendUint64(o.Sums, xxhash.Sum64(buf[:length]))
		if keep {
			if _, err := e.file.WriteAt(buf[:length], offset); err == nil {
				c.settle(e, n, true, nil, nil)
			}
		}
	}
	return o, nil
}

// use returns an object's entry, with its file open until release.
func (c *Cache) use(o Object) (*entry, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	name := path.Base(o.Key)
	e := c.entries[name]
	if e == nil {
		e = &entry{name: name}
	}
	if e.users == 0 {
		if err := c.openFile(e, o); err != nil {
			return nil, err
		} else if e.place != nil {
			c.idle.Remove(e.place)
		}
	}
	c.entries[name], e.place = e, nil
	e.users++
	return e, nil
}

func (c *Cache) openFile(e *entry, o Object) error {
	open := func() (vfs.File, error) {
		return c.fs.OpenFile(filepath.Join(c.dir, e.name), os.O_RDWR|os.O_CREATE, 0o600)
	}
	f, err := open()
	if vfs.Absent(err) {
		if err = vfs.MkdirAll(c.fs, c.dir); err == nil {
			f, err = open()
		}
	}
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		_ = f.Close()
		return err
	}
	if e.file = f; !vfs.Unchanged(e.stamp, info) {
		e.have, e.missing, e.flights = make([]bool, o.chunks()), o.chunks(), map[int]*flight{}
		if e.inherited = info.Size() > 0; !e.inherited {
			c.used, e.charged = c.used-e.charged, 0
		}
	}
	return nil
}

func (c *Cache) release(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.users--; e.users > 0 {
		return
	}
	e.stamp, _ = e.file.Stat() // Without a stamp it counts as changed.
	_ = e.file.Close()
	if e.file, e.place = nil, c.idle.PushBack(e); e.charged == 0 {
		c.remove(e)
	}
	c.evict(0)
}

// reserve makes room for more bytes of a file, and reports whether it could. If
// it must, it goes over the limit.
func (c *Cache) reserve(e *entry, o Object, bytes int64, must bool) bool {
	if !must && bytes > c.Limit {
		return false
	}
	for squeezed := true; ; squeezed = c.Squeeze() {
		c.mu.Lock()
		more := max(0, min(bytes, o.Size-e.charged))
		ok := c.evict(more) || more == 0 || must && !squeezed
		if ok {
			c.used, e.charged = c.used+more, e.charged+more
		}
		if c.mu.Unlock(); ok || !squeezed {
			return ok
		}
	}
}

// evict removes idle files until more bytes fit, and reports whether they do.
func (c *Cache) evict(more int64) bool {
	for c.used+more > c.Limit && c.idle.Len() > 0 {
		c.remove(c.idle.Front().Value.(*entry))
	}
	return c.used+more <= c.Limit
}

func (c *Cache) remove(e *entry) {
	_ = c.fs.Remove(filepath.Join(c.dir, e.name)) // What stays, the next process finds.
	c.idle.Remove(e.place)
	delete(c.entries, e.name)
	c.used -= e.charged
}
