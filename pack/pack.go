package pack

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Options adjusts [Open].
type Options struct {
	// Cache holds delta bases. By default the pack has its own, of 96 MiB.
	Cache *Cache

	// TempDir is where delta bases too large for memory go while they are in
	// use. The default is [os.TempDir].
	TempDir string

	// Spare, if set, is asked for another copy of a damaged entry that is a
	// delta's base, or that [Pack.Each] meets. It may read from this pack too.
	Spare Source

	fsSlot
}

// Pack is an open pack. Its methods take an object's position, which
// [Index.Find] gives.
//
// An entry is checked against the index's CRC-32 whenever it is read. An index
// of version 1 has none, so there the object is hashed instead. Damage is
// reported as [object.ErrCorrupt].
type Pack struct {
	name   string
	format object.Format
	index  *Index
	file   File
	size   int64
	data   []byte // The mapped file, or nil.
	rev    []byte // The mapped reverse index, or nil.
	files  []File
	order  func() (*Order, error)

	cache *Cache
	owner *cacheOwner
	temp  tempDir
	spare Source

	scrubbedAt atomic.Pointer[time.Time] // When every entry last matched its CRC-32.
	damaged    sync.Map                  // Positions whose streams would fail, as keys.

	closed atomic.Bool
	_      [64]byte     // Keeps the writes to users off the cache lines above.
	users  atomic.Int64 // The opener, and each call or stream in progress.
}

// Open opens the pack with a name such as "pack-H", and its index. The error
// matches [fs.ErrNotExist] if either is absent.
func Open(ctx context.Context, s Store, name string, f object.Format, opts *Options) (*Pack, error) {
	o := *cmp.Or(opts, &Options{})
	if o.Cache == nil {
		o.Cache = NewCache(defaultCacheSize)
	}
	p := &Pack{name: name, format: f, cache: o.Cache, owner: o.Cache.join(), spare: o.Spare}
	p.temp = tempDir{vfs.In(&o), o.TempDir}
	if o.TempDir == "" {
		p.temp = tempDir{vfs.OS{}, os.TempDir()}
	}
	p.users.Store(1)
	p.order = sync.OnceValues(p.loadOrder)
	if err := p.open(ctx, s); err != nil {
		_ = p.Close()
		return nil, p.named(err)
	}
	return p, nil
}

func (p *Pack) open(ctx context.Context, s Store) (err error) {
	defer vfs.Guard().Recover(&err, "index")
	mapFile := func(ext string) (File, []byte, error) {
		f, err := s.Open(ctx, p.name+ext)
		if err != nil {
			return nil, nil, err
		}
		p.files = append(p.files, f)
		data, err := f.Map()
		return f, data, err
	}
	_, idx, err := mapFile(".idx")
	if err != nil {
		return err
	}
	if p.index, err = parseIndex(p.name+".idx", p.format, idx); err != nil {
		return err
	}
	p.file, p.data, err = mapFile(".pack")
	if err != nil && (p.file == nil || !errors.Is(err, errors.ErrUnsupported)) {
		return err
	}
	if _, p.rev, err = mapFile(".rev"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	p.size = p.file.Size()
	return p.matchIndex()
}

// matchIndex checks that the index describes this pack.
func (p *Pack) matchIndex() error {
	head, tail := make([]byte, packHeaderSize), make([]byte, p.format.Size())
	if p.entriesEnd() < packHeaderSize {
		return corruptf("pack of %d bytes is too short", p.Size())
	}
	if err := cmp.Or(readAt(p.file, head, 0), readAt(p.file, tail, p.entriesEnd())); err != nil {
		return err
	}
	count, err := parsePackHeader(head)
	switch {
	case err != nil:
		return err
	case int64(count) != int64(p.Len()):
		return corruptf("pack has %d objects, but its index has %d", count, p.Len())
	case p.format.ID(tail) != p.Checksum():
		return corruptf("pack does not end with the checksum that its index names")
	}
	return nil
}

// Name returns the name that was given to [Open].
func (p *Pack) Name() string { return p.name }

// Len returns the number of objects.
func (p *Pack) Len() int { return p.index.Len() }

// Size returns the length of the pack file.
func (p *Pack) Size() int64 { return p.size }

// Checksum returns the hash that ends the pack file.
func (p *Pack) Checksum() object.ID { return p.index.checksum }

// Index returns the pack's index, which is valid until Close.
func (p *Pack) Index() *Index { return p.index }

// Order returns the pack's order, which is valid until Close. It comes from
// the ".rev" file, or is computed once if that is absent or wrong.
func (p *Pack) Order() (*Order, error) {
	if err := p.acquire(); err != nil {
		return nil, p.named(err)
	}
	defer p.release()
	o, err := p.order()
	return o, p.named(err)
}

func (p *Pack) loadOrder() (_ *Order, err error) {
	defer vfs.Guard().Recover(&err, "index")
	return newOrder(p.index, p.rev, p.entriesEnd())
}

func (p *Pack) entriesEnd() int64 { return p.Size() - int64(p.format.Size()) }

// Verify reads the pack, its index and its reverse index in full, and checks
// their checksums.
func (p *Pack) Verify(ctx context.Context) error {
	if err := p.acquire(); err != nil {
		return p.named(err)
	}
	defer p.release()
	if err := p.index.Verify(); err != nil {
		return err
	}
	if p.rev != nil {
		if err := verifyTrailer(p.name+".rev", p.format, p.rev); err != nil {
			return err
		}
	}
	sum, err := checksumOf(ctx, p.format, p.file, p.entriesEnd())
	if err == nil && !bytes.Equal(sum, p.Checksum().Bytes()) {
		err = errChecksum
	}
	return p.named(cmp.Or(err, p.matchIndex()))
}

// Close closes the pack. Calls in progress and open readers finish unharmed,
// and the files are let go after the last of them.
func (p *Pack) Close() error {
	if p.closed.Swap(true) || p.users.Add(-1) > 0 {
		return nil
	}
	return p.closeFiles()
}

// acquire keeps the files open and mapped until release.
func (p *Pack) acquire() error {
	for {
		n := p.users.Load()
		if n == 0 || p.closed.Load() {
			return fs.ErrClosed
		}
		if p.users.CompareAndSwap(n, n+1) {
			return nil
		}
	}
}

func (p *Pack) release() {
	if p.users.Add(-1) == 0 {
		_ = p.closeFiles() // They were only read, and Close has returned.
	}
}

func (p *Pack) closeFiles() (err error) {
	p.cache.leave(p.owner)
	for _, f := range p.files {
		err = errors.Join(err, f.Close())
	}
	return err
}

// named puts the pack's name on an error.
func (p *Pack) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", p.name, err)
}

// readAt fills b.
func readAt(r io.ReaderAt, b []byte, offset int64) error {
	n, err := r.ReadAt(b, offset)
	switch {
	case n == len(b):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return corruptf("file is truncated at offset %d", offset+int64(n))
	default:
		return err
	}
}

// checksumOf hashes the first size bytes of r.
func checksumOf(ctx context.Context, f object.Format, r io.ReaderAt, size int64) ([]byte, error) {
	sum, buf := f.NewChecksum(), make([]byte, min(size, blockSize))
	for at := int64(0); at < size; at += blockSize {
		b := buf[:min(size-at, blockSize)]
		if err := cmp.Or(ctx.Err(), readAt(r, b, at)); err != nil {
			return nil, err
		}
		sum.Write(b)
	}
	return sum.Sum(nil), nil
}
