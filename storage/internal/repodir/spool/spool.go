// Package spool holds a stream so that it can be read again: in memory while
// it is small, and in a temporary file beyond that.
package spool

import (
	"bytes"
	"context"
	"io"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// InMemory is the most that a Spool keeps without a file.
const InMemory = 1 << 20

// Spool is a stream that has been read to its end.
type Spool struct {
	fs   vfs.FS
	file vfs.File
	data io.ReaderAt
	Size int64
}

// Fill reads r to its end. A file, if it needs one, goes in dir.
func Fill(ctx context.Context, fsys vfs.FS, dir string, r io.Reader) (*Spool, error) {
	r = cancellable{ctx, r}
	var head bytes.Buffer
	n, err := io.CopyN(&head, r, InMemory+1)
	if err == io.EOF {
		return &Spool{data: bytes.NewReader(head.Bytes()), Size: n}, nil
	}
	if err != nil {
		return nil, err
	}
	f, err := vfs.CreateTemp(fsys, dir, "tmp_spool_", 0o600)
	if err != nil {
		return nil, err
	}
	n, err = copyBehind(f, io.MultiReader(&head, r))
	if err != nil {
		vfs.Discard(fsys, f)
		return nil, err
	}
	return &Spool{fs: fsys, file: f, data: f, Size: n}, nil
}

type cancellable struct {
	ctx context.Context
	r   io.Reader
}

func (c cancellable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.r.Read(p)
}

// copyBehind is io.Copy, but writes each piece while it reads the next. The
// reader usually hashes, which takes about as long.
func copyBehind(w io.Writer, r io.Reader) (total int64, err error) {
	buffers, written := [2][]byte{make([]byte, InMemory), make([]byte, InMemory)}, make(chan error, 1)
	written <- nil
	for i := 0; err == nil; i++ {
		piece := buffers[i%2][:0]
		for len(piece) < cap(piece) && err == nil {
			var n int
			n, err = r.Read(piece[len(piece):cap(piece)])
			piece = piece[:len(piece)+n]
		}
		if err := <-written; err != nil {
			return total, err
		}
		total += int64(len(piece))
		go func() {
			_, err := w.Write(piece)
			written <- err
		}()
	}
	lastWrite := <-written
	if err == io.EOF {
		return total, lastWrite
	}
	return total, err
}

// Reader returns a new reader from the start. Several may be in use at once.
func (s *Spool) Reader() io.Reader { return io.NewSectionReader(s.data, 0, s.Size) }

// Close frees the Spool. Its readers must be done.
func (s *Spool) Close() {
	if s.file != nil {
		vfs.Discard(s.fs, s.file)
	}
}
