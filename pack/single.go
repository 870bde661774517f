package pack

import (
	"fmt"
	"hash/adler32"
	"io"

	"github.com/gitkeel/gitkeel/object"
)

// The zlib stream of a single-object pack is written by hand, because no
// compressor promises the same bytes from one version to the next. It is a
// two-byte header, stored blocks, and the Adler-32 of the content. A block is
// a byte that is 1 for the last, its length and the length's complement in 16
// bits each, and the data. All but the last are full.
const (
	storedZlibHeader  = "\x78\x01"
	storedBlockHeader = 5
	storedBlockData   = 0xffff
)

// SingleSize returns how many bytes [WriteSingle] writes for an object of the
// given size.
func SingleSize(f object.Format, size int64) int64 {
	blocks := max(1, (size+storedBlockData-1)/storedBlockData)
	framing := len(singlePrefix(object.TypeBlob, size)) + adler32.Size + f.Size()
	return int64(framing) + blocks*storedBlockHeader + size
}

// WriteSingle writes a pack that holds one object, whose content it reads
// from r, and returns the pack's checksum. It does not check the content
// against info.ID: see [object.Verify].
//
// The object is not compressed, and the bytes depend on nothing but the
// object, in this and every later version. So a server can announce the
// checksum and the length, and resume a download, without keeping the pack.
func WriteSingle(w io.Writer, f object.Format, info object.Info, r io.Reader) (object.ID, error) {
	if !info.Type.Valid() || info.Size < 0 {
		return object.ID{}, fmt.Errorf("pack object %s: invalid type %d or size %d", info.ID, info.Type, info.Size)
	}
	checksum, adler := f.NewChecksum(), adler32.New()
	prefix := singlePrefix(info.Type, info.Size)
	buf := make([]byte, 0, min(SingleSize(f, info.Size), 2*storedBlockData))
	buf = append(buf, prefix...)
	for left := info.Size; ; buf = buf[:0] {
		n := min(left, storedBlockData)
		left -= n
		var last byte
		if left == 0 {
			last = 1
		}
		buf = append(buf, last, byte(n), byte(n>>8), ^byte(n), ^byte(n>>8))
		data := buf[len(buf) : len(buf)+int(n)]
		if err := readContent(r, info.ID, data, left == 0); err != nil {
			return object.ID{}, err
		}
		adler.Write(data)
		buf = buf[:len(buf)+len(data)]
		if left == 0 {
			break
		}
		checksum.Write(buf)
		if _, err := w.Write(buf); err != nil {
			return object.ID{}, err
		}
	}
	buf = adler.Sum(buf)
	checksum.Write(buf)
	buf = checksum.Sum(buf)
	if _, err := w.Write(buf); err != nil {
		return object.ID{}, err
	}
	return f.ID(buf[len(buf)-f.Size():]), nil
}

func singlePrefix(t object.Type, size int64) []byte {
	return append(appendEntryHeader(appendPackHeader(nil, 1), t, size), storedZlibHeader...)
}

// readContent fills p with the next part of an object. After the last part it
// reads on to the end, which is where a stream reports a wrong hash.
func readContent(r io.Reader, id object.ID, p []byte, last bool) error {
	for len(p) > 0 {
		n, err := r.Read(p)
		p = p[n:]
		if err == io.EOF && len(p) > 0 {
			return fmt.Errorf("object %s is shorter than its declared size: %w", id, object.ErrCorrupt)
		}
		if err != nil && err != io.EOF {
			return fmt.Errorf("read object %s: %w", id, err)
		}
	}
	if !last {
		return nil
	}
	switch _, err := io.ReadFull(r, make([]byte, 1)); err {
	case io.EOF:
		return nil
	case nil:
		return fmt.Errorf("object %s is longer than its declared size: %w", id, object.ErrCorrupt)
	default:
		return fmt.Errorf("read object %s: %w", id, err)
	}
}
