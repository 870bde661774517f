package inflate

import (
	"errors"
	"io"
)

const (
	maxDistance = 32 << 10
	windowSize  = 256 << 10
)

// Reader inflates a stream too large for a slice. It holds back the last bytes
// until the stream has proved to be whole and of the declared size.
type Reader struct {
	d      *Decoder
	window []byte
	r, w   int   // The unread part of window.
	left   int64 // How much is still to be inflated.
	err    error
}

// NewReader returns a reader of the stream that d has been reset to.
func NewReader(d *Decoder, size int64) *Reader {
	return &Reader{d: d, window: make([]byte, min(size, windowSize)), left: size}
}

// Read implements [io.Reader].
func (r *Reader) Read(p []byte) (int, error) {
	if r.r == r.w && r.err == nil {
		r.err = r.fill()
	}
	if r.r == r.w {
		return 0, r.err
	}
	n := copy(p, r.window[r.r:r.w])
	r.r += n
	return n, nil
}

// fill inflates more into the window, after the output that matches may still refer to.
func (r *Reader) fill() error {
	r.w = copy(r.window, r.window[max(r.w-maxDistance, 0):r.w])
	r.r = r.w
	if r.left <= int64(len(r.window)-r.w) {
		end, err := r.d.finish(r.window[:r.w+int(r.left)], r.w)
		if err != nil {
			return err
		}
		r.w = end
		return io.EOF
	}
	end, err := r.d.Fill(r.window, r.w)
	if errors.Is(err, io.EOF) {
		return errShort
	}
	if err != nil {
		return err
	}
	r.left -= int64(end - r.w)
	r.w = end
	return nil
}
