package pack

import (
	"bytes"
	"context"
	"io"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// maxInMemory is the size above which an object or a delta is streamed, and a
// delta's base goes to a temporary file.
const maxInMemory = 16 << 20

// content is a rebuilt object, in memory or in a temporary file.
type content struct {
	data  []byte
	spill *spill
}

// spill is a temporary file that holds an object too large for memory.
type spill struct {
	vfs.File
	size   int64
	remove func() // Nil if the file's name has been removed already.
}

func (c content) size() int64 {
	if c.spill != nil {
		return c.spill.size
	}
	return int64(len(c.data))
}

func (c content) readerAt() io.ReaderAt {
	if c.spill != nil {
		return c.spill
	}
	return bytes.NewReader(c.data)
}

func (c content) close() {
	if c.spill != nil {
		_ = c.spill.Close() // Nothing in it is needed again.
		if c.spill.remove != nil {
			c.spill.remove()
		}
	}
}

// tempDir is where content too large for memory goes.
type tempDir struct {
	fsys vfs.FS
	path string
}

// spill copies r to a temporary file.
func (t tempDir) spill(r io.Reader) (content, error) {
	f, err := vfs.CreateTemp(t.fsys, t.path, "tmp_base_", 0o600)
	if err != nil {
		return content{}, err
	}
	// Most systems can remove a file that is open. Then not even a crash leaves it behind.
	c := content{spill: &spill{File: f}}
	if t.fsys.Remove(f.Name()) != nil {
		c.spill.remove = func() { _ = t.fsys.Remove(f.Name()) }
	}
	if c.spill.size, err = copyLarge(f, r); err != nil {
		c.close()
		return content{}, err
	}
	return c, nil
}

// copyLarge is io.Copy with a larger buffer, and so fewer calls.
func copyLarge(w io.Writer, r io.Reader) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{w}, r, make([]byte, blockSize))
}

// readAll reads all of r into dst, which it grows as needed. The reader must
// itself fail if it does not hold size bytes. The size comes from input, so the
// buffer grows as bytes arrive and is not allocated all at once.
func readAll(dst []byte, r io.Reader, size int64) ([]byte, error) {
	dst = dst[:0]
	for {
		if n := int64(len(dst)); n == int64(cap(dst)) && n < size {
			dst = append(make([]byte, 0, min(size, max(4*n, maxInMemory))), dst...)
		}
		n, err := r.Read(dst[len(dst):cap(dst)])
		dst = dst[:len(dst)+n]
		if err == io.EOF {
			return dst, nil
		}
		if err != nil {
			return nil, err
		}
		if n == 0 && int64(len(dst)) >= size {
			return nil, io.ErrNoProgress
		}
	}
}

// sized returns a slice of n bytes, and reuses b if they fit. It does not clear them.
func sized(b []byte, n int64) []byte {
	if n > int64(cap(b)) {
		return make([]byte, n)
	}
	return b[:n]
}

// cancelable is a reader that stops when its context does.
type cancelable struct {
	ctx context.Context
	r   io.Reader
}

func (c cancelable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.r.Read(p)
}
