package dirstore

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

// An object's file is a series of records, each followed by a checksum that
// also covers the raw id and the record's number. Integers are big-endian.
//
//	record 0   "GKOB", version (1 byte), type (1), size (8)
//	record 1…  the content, chunkSize bytes at a time
const (
	magic      = "GKOB"
	version    = 1
	headerSize = len(magic) + 1 + 1 + 8
	chunkSize  = 256 << 10
)

func place(id object.ID, record int64) []byte {
	return binary.BigEndian.AppendUint64(id.Bytes(), uint64(record))
}

func encode(ctx context.Context, w io.Writer, info object.Info, r io.Reader) error {
	buf := append([]byte(magic), version, byte(info.Type))
	buf = odbio.Seal(place(info.ID, 0), binary.BigEndian.AppendUint64(buf, uint64(info.Size)))
	if _, err := w.Write(buf); err != nil {
		return err
	}
	return odbio.Chunks(ctx, info, r, chunkSize, func(i int64, chunk []byte) error {
		buf = odbio.Seal(place(info.ID, i+1), append(buf[:0], chunk...))
		_, err := w.Write(buf)
		return err
	})
}

// A decoder reads an object's file.
type decoder struct {
	r      io.Reader
	name   string
	info   object.Info
	record int64 // The next one's number.
	left   int64 // Bytes of content.
	buf    []byte

	modified time.Time // Of the file.
}

func newDecoder(r io.Reader, name string, id object.ID) (*decoder, error) {
	d := &decoder{r: r, name: name, info: object.Info{ID: id}}
	head, err := d.read(headerSize)
	if err != nil {
		return nil, err
	}
	if v := head[len(magic)]; v != version {
		return nil, fmt.Errorf("%s has format version %d, and this release reads only %d", name, v, version)
	}
	d.info.Type = object.Type(head[len(magic)+1])
	d.info.Size = int64(binary.BigEndian.Uint64(head[len(magic)+2:]))
	if string(head[:len(magic)]) != magic || !d.info.Type.Valid() || d.info.Size < 0 {
		return nil, odbio.Corruptf("%s has a bad header", name)
	}
	d.left = d.info.Size
	return d, nil
}

// fileSize returns how long the file must be.
func (d *decoder) fileSize() int64 {
	records := 1 + (d.info.Size+chunkSize-1)/chunkSize
	return int64(headerSize) + d.info.Size + records*odbio.SumSize
}

// next returns the next chunk of content, or io.EOF.
func (d *decoder) next() ([]byte, error) {
	if d.left == 0 {
		return nil, io.EOF
	}
	n := min(d.left, chunkSize)
	d.left -= n
	return d.read(int(n))
}

func (d *decoder) read(n int) ([]byte, error) {
	if n += odbio.SumSize; len(d.buf) < n {
		d.buf = make([]byte, n)
	}
	if _, err := io.ReadFull(d.r, d.buf[:n]); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, odbio.Corruptf("%s is cut short", d.name)
	} else if err != nil {
		return nil, err
	}
	record, ok := odbio.Unseal(place(d.info.ID, d.record), d.buf[:n])
	if !ok {
		return nil, odbio.Corruptf("record %d of %s fails its checksum", d.record, d.name)
	}
	d.record++
	return record, nil
}
