// Package diskcache keeps parts of remote, immutable objects on a local disk,
// within a budget.
//
// An object is one sparse file, filled a chunk at a time. The caller has each
// chunk's checksum, and no byte is used before it has matched. So the files need
// no header and no sync, and may be damaged or deleted between uses.
//
// The cache is never needed for a read. It leaves a reserve of its disk free,
// and gives space back when a write finds the disk full. What it cannot store,
// it hands to the reader from memory.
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
	Limit int64 // In bytes on disk.

	// Fetch opens a range of an object.
	Fetch func(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)

	// CloseIdle is called when open Files hold disk space, descriptors or memory
	// that the cache needs back. It closes some that nobody is reading, and
	// reports whether it did.
	CloseIdle func() bool
}

// Cache is a directory that nothing else uses.
type Cache struct {
	Options
	fs         vfs.FS
	dir        string
	ctx        context.Context // Of downloads, which many readers may be waiting for.
	stop       context.CancelFunc
	background sync.WaitGroup

	mu          sync.Mutex
	used        int64 // The sum of the entries' charges.
	descriptors int   // How many entries have their file open.
	inMemory    int64 // The size of the open Files that found no room on disk.
	entries     map[string]*entry
	idle        list.List // The entries without pins, least recently used first.
}

// entry is one file. The Cache's mutex guards it.
type entry struct {
	name    string
	charged int64         // At least what it takes on disk.
	pins    int           // Open Files and downloads, which keep it from eviction.
	place   *list.Element // In the idle list, while it has no pins.

	fileUsers int         // The pins that need the descriptor. A mapped File does not.
	file      vfs.File    // Open while there are fileUsers.
	closedAs  fs.FileInfo // What the file was like when it was last closed.

	have      []bool // The chunks that are on disk and have been checked.
	missing   int    // How many chunks are not in have.
	unchecked bool   // The file had content when it was opened, so more chunks may be there.
	loads     map[int]*chunkLoad
}

// Open takes over what an earlier process left in dir.
func Open(ctx context.Context, fsys vfs.FS, dir string, opts Options) (*Cache, error) {
	c := &Cache{Options: opts, fs: fsys, dir: dir, entries: map[string]*entry{}}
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
		e.place = c.idle.PushBack(e)
		c.entries[e.name] = e
		c.used += e.charged
	}
	c.evictToLimit(0)
	c.makeDiskRoom(0)
	c.ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	c.background.Go(c.watchDisk)
	return c, nil
}

// Close ends all downloads.
func (c *Cache) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.background.Wait()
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
	e := c.acquire(o)
	if e != nil {
		defer c.release(e)
	}
	keep := e != nil && c.reserve(e, o, o.Size, false)
	buf := make([]byte, min(o.Size, chunkSize))
	for n := range o.chunks() {
		offset, length := o.span(n, 1)
		chunk := buf[:length]
		_, err := io.ReadFull(io.NewSectionReader(content, offset, length), chunk)
		if err == io.EOF {
			return o, io.ErrUnexpectedEOF
		}
		if err != nil {
			return o, err
		}
		o.Sums = binary.BigEndian.AppendUint64(o.Sums, xxhash.Sum64(chunk))
		keep = keep && c.storeChunk(e, n, chunk)
	}
	return o, nil
}

// acquire pins an object's entry and opens its file, until release. It returns
// nil if the file cannot be opened or created.
func (c *Cache) acquire(o Object) *entry {
	var e *entry
	_ = c.retryIfFull(func() (err error) { // The caller does without the disk.
		e, err = c.tryAcquire(o)
		return err
	})
	return e
}

func (c *Cache) tryAcquire(o Object) (*entry, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	name := path.Base(o.Key)
	e := c.entries[name]
	if e == nil {
		e = &entry{name: name}
	}
	if e.fileUsers == 0 {
		if err := c.openFile(e, o); err != nil {
			return nil, err
		}
	}
	if e.place != nil {
		c.idle.Remove(e.place)
		e.place = nil
	}
	c.entries[name] = e
	e.pins++
	e.fileUsers++
	return e, nil
}

// openFile opens or creates an entry's file. If that has changed since it was
// last closed, the entry forgets which chunks it had checked.
func (c *Cache) openFile(e *entry, o Object) error {
	open := func() (vfs.File, error) {
		return c.fs.OpenFile(filepath.Join(c.dir, e.name), os.O_RDWR|os.O_CREATE, 0o600)
	}
	f, err := open()
	if vfs.Absent(err) {
		if err := vfs.MkdirAll(c.fs, c.dir); err != nil {
			return err
		}
		f, err = open()
	}
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		_ = f.Close()
		return err
	}
	e.file = f
	c.descriptors++
	if vfs.Unchanged(e.closedAs, info) {
		return nil
	}
	e.have = make([]bool, o.chunks())
	e.missing = o.chunks()
	e.loads = map[int]*chunkLoad{}
	e.unchecked = info.Size() > 0
	if !e.unchecked {
		c.used -= e.charged
		e.charged = 0
	}
	return nil
}

// release undoes acquire. It is releaseFile and then unpin.
func (c *Cache) release(e *entry) {
	c.releaseFile(e)
	c.unpin(e)
}

// releaseFile closes an entry's file if nobody else needs the descriptor.
func (c *Cache) releaseFile(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.fileUsers--
	if e.fileUsers > 0 {
		return
	}
	e.closedAs, _ = e.file.Stat() // After a failure, the file counts as changed.
	_ = e.file.Close()
	e.file = nil
	c.descriptors--
}

// unpin lets an entry be evicted if nobody else needs it.
func (c *Cache) unpin(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.pins--
	if e.pins > 0 {
		return
	}
	e.place = c.idle.PushBack(e)
	if e.charged == 0 {
		c.remove(e)
	}
	c.evictToLimit(0)
}
