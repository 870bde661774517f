package upload

import (
	"errors"
	"io"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// BlobPack reads the pack that holds one blob, as it is made. Before the first
// read it can seek anywhere, and after that nowhere. It is not safe for
// concurrent use.
type BlobPack struct {
	blob  *object.Reader
	start int64
	pipe  *io.PipeReader
	done  chan error
}

// NewBlobPack returns the pack of a blob, and takes over closing it.
func NewBlobPack(blob *object.Reader) *BlobPack { return &BlobPack{blob: blob} }

// Seek implements io.Seeker.
func (p *BlobPack) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += p.start
	case io.SeekEnd:
		offset += pack.SingleSize(p.blob.ID.Format(), p.blob.Size)
	}
	if p.pipe != nil || offset < 0 {
		return 0, errors.New("invalid seek in a blob's pack")
	}
	p.start = offset
	return offset, nil
}

func (p *BlobPack) Read(b []byte) (int, error) {
	if p.pipe == nil {
		var w *io.PipeWriter
		p.pipe, w = io.Pipe()
		p.done = make(chan error, 1)
		go func() {
			_, err := pack.WriteSingle(w, p.blob.ID.Format(), p.blob.Info, p.blob)
			w.CloseWithError(err)
			p.done <- err
		}()
		// The pack ends in a checksum of all of it, so the start must be made too.
		if _, err := io.CopyN(io.Discard, p.pipe, p.start); err != nil {
			return 0, err
		}
	}
	return p.pipe.Read(b)
}

// Close returns the error that cut the pack short, if one did.
func (p *BlobPack) Close() error {
	defer p.blob.Close()
	if p.pipe == nil {
		return nil
	}
	p.pipe.Close()
	if err := <-p.done; !errors.Is(err, io.ErrClosedPipe) {
		return err
	}
	return nil
}
