// Package blobcache keeps copies of external objects in a directory of bounded
// size, which any number of processes may share. The least recently used go
// first. Nothing is synced: every read is verified, and a bad copy is dropped.
//
// An object is a file named by its id:
//
//	"GKCO"  version (1 byte)  type (1 byte)  content
//
// The id is its checksum, and its modification time is its last use.
//
// Each [Cache] keeps to a limit of its own. It also belongs to a [Pool], which bounds
// the sum of several caches and gives their space back when the disk runs short.
package blobcache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

const (
	magic      = "GKCO\x01"
	headerSize = int64(len(magic)) + 1

	// An object up to this size is verified before Get returns, so a bad copy
	// costs the caller nothing but another download.
	eagerSize = 1 << 20
)

// Cache is one cache directory.
type Cache struct {
	fs    vfs.FS
	dir   string
	limit int64
	pool  *Pool
	mu    sync.Mutex // Queues this process for the lock on the usage file.
}

// ErrNoRoom means that an object does not fit in a cache, its pool or its disk.
var ErrNoRoom = errors.New("no room in the cache")

func (c *Cache) path(id object.ID) string { return filepath.Join(c.dir, id.String()) }

// Get opens a copy, or returns nil if there is no usable one.
func (c *Cache) Get(id object.ID) *object.Reader {
	f, err := vfs.Open(c.fs, c.path(id))
	if err != nil {
		return nil
	}
	r, err := c.open(f, id)
	if err != nil {
		vfs.Discard(c.fs, f)
		return nil
	}
	_ = c.fs.Chtimes(f.Name(), time.Now()) // At worst it is evicted early.
	return r
}

func (c *Cache) open(f vfs.File, id object.ID) (*object.Reader, error) {
	stat, err := f.Stat()
	if err != nil {
		return nil, err
	}
	info := object.Info{ID: id, Size: stat.Size() - headerSize}
	head := make([]byte, headerSize)
	if 0 < info.Size && info.Size <= eagerSize {
		head = make([]byte, stat.Size())
	}
	if _, err := io.ReadFull(f, head); err != nil {
		return nil, err
	}
	info.Type = object.Type(head[len(magic)])
	if string(head[:len(magic)]) != magic || !info.Type.Valid() {
		return nil, object.ErrCorrupt
	}
	if info.Size > eagerSize {
		return &object.Reader{Info: info, ReadCloser: &stream{cache: c, file: f, verified: object.Verify(info, f)}}, nil
	}
	if got, err := id.Format().Hash(info.Type, head[headerSize:]); err != nil || got != id {
		return nil, object.ErrCorrupt
	}
	return &object.Reader{Info: info, ReadCloser: io.NopCloser(bytes.NewReader(head[headerSize:]))}, f.Close()
}

type stream struct {
	cache    *Cache
	file     vfs.File
	verified io.Reader
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.verified.Read(p)
	if errors.Is(err, object.ErrCorrupt) {
		_ = s.cache.fs.Remove(s.file.Name())
		err = fmt.Errorf("dropped the damaged cache file %s: %w", s.file.Name(), err)
	}
	return n, err
}

func (s *stream) Close() error { return s.file.Close() }

// Put stores an object. If r fails, nothing is kept. If the error is
// [ErrNoRoom], nothing has been read from r.
func (c *Cache) Put(ctx context.Context, info object.Info, r io.Reader) error {
	size := headerSize + info.Size
	if info.Size > c.limit-headerSize || !c.pool.reserve(c.dir, size) {
		return ErrNoRoom
	}
	err := c.write(ctx, info, r)
	c.pool.settle(size, err == nil)
	return err
}

func (c *Cache) write(ctx context.Context, info object.Info, r io.Reader) error {
	if err := vfs.MkdirAll(c.fs, c.dir); err != nil {
		return err
	}
	f, err := vfs.CreateTemp(c.fs, c.dir, tempPrefix, 0o666)
	if err != nil {
		return err
	}
	content := io.MultiReader(bytes.NewReader(append([]byte(magic), byte(info.Type))), r)
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, content, make([]byte, min(info.Size+1, 256<<10)))
	err = errors.Join(err, f.Close())
	if err == nil {
		err = c.admit(ctx, f.Name(), c.path(info.ID), headerSize+info.Size)
	}
	if err != nil {
		_ = c.fs.Remove(f.Name())
	}
	return err
}
