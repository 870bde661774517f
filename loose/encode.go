package loose

import (
	"bufio"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zlib"

	"github.com/gitkeel/gitkeel/object"
)

// chunkSize is how much content is handled at once.
const chunkSize = 256 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// deflater is the reusable state of one Encode. Its level is git's default for
// loose objects, and passes quickly over data that does not compress.
type deflater struct {
	out  *bufio.Writer
	zlib *zlib.Writer
}

var deflaters = sync.Pool{New: func() any {
	z, _ := zlib.NewWriterLevel(nil, zlib.BestSpeed) // Only a bad level fails.
	return &deflater{out: bufio.NewWriterSize(nil, chunkSize), zlib: z}
}}

// Encode writes an object to w in the loose format. It fails unless r holds
// exactly size bytes.
func Encode(w io.Writer, t object.Type, size int64, r io.Reader) error {
	if err := checkHeader(t, size); err != nil {
		return err
	}
	z := deflaters.Get().(*deflater)
	z.out.Reset(w)
	z.zlib.Reset(z.out)
	defer func() {
		z.out.Reset(nil)
		deflaters.Put(z)
	}()
	if _, err := z.zlib.Write(object.AppendHeader(make([]byte, 0, maxHeader), t, size)); err != nil {
		return err
	}
	if err := copyExactly(z.zlib, r, size); err != nil {
		return err
	}
	if err := z.zlib.Close(); err != nil {
		return err
	}
	return z.out.Flush()
}

func checkHeader(t object.Type, size int64) error {
	if !t.Valid() || size < 0 {
		return fmt.Errorf("no object has type %d and size %d", uint8(t), size)
	}
	return nil
}

// copyExactly copies r to w, and fails unless r holds size bytes. It reads on to
// io.EOF, because that is where a verifying reader reports a wrong hash.
func copyExactly(w io.Writer, r io.Reader, size int64) error {
	buf := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(buf)
	for left := size; ; {
		n, err := r.Read(buf[:min(chunkSize-1, left)+1])
		if err != nil && err != io.EOF {
			return err
		}
		left -= int64(n)
		if left < 0 {
			return corruptf("content is longer than its declared %d bytes", size)
		}
		if left > 0 && err == io.EOF {
			return corruptf("content ends after %d of its declared %d bytes", size-left, size)
		}
		if _, err := w.Write(buf[:n]); err != nil {
			return err
		}
		if err == io.EOF {
			return nil
		}
	}
}
