package upload

import (
	"errors"
	"io"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// BlobPack is the pack that holds one blob. It is not stored anywhere, but made while
// it is read. So Seek works only before the first Read, which is enough to serve one
// HTTP range. It is not safe for concurrent use.
type BlobPack struct {
	blob  *object.Reader
	start int64          // The offset at which reading begins.
	pipe  *io.PipeReader // Nil until the first Read.
	done  chan error     // Gets the result of the goroutine that writes the pack.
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
		p.startWriting()
		// The pack ends in a checksum of all of it. So the bytes before the start
		// must be made too, and are dropped here.
		if _, err := io.CopyN(io.Discard, p.pipe, p.start); err != nil {
			return 0, err
		}
	}
	return p.pipe.Read(b)
}

func (p *BlobPack) startWriting() {
	r, w := io.Pipe()
	p.pipe = r
	p.done = make(chan error, 1)
	go func() {
		_, err := pack.WriteSingle(w, p.blob.ID.Format(), p.blob.Info, p.blob)
		w.CloseWithError(err)
		p.done <- err
	}()
}

// Close returns the error that cut the pack short, if one did.
func (p *BlobPack) Close() error {
	defer p.blob.Close()
	if p.pipe == nil {
		return nil
	}
	p.pipe.Close()
	err := <-p.done
	if errors.Is(err, io.ErrClosedPipe) {
		return nil // The reader wanted only a part of the pack.
	}
	return err
}
