// Package chunkfile reads and writes the container that commit-graphs and
// multi-pack-indexes share:
//
//	signature (4), version (1), hash version (1), chunk count (1), more header
//	for each chunk its id (4) and offset (8); then a zero id and the end offset
//	the chunks
//	a checksum of all the above
//
// Numbers are big-endian.
package chunkfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/gitkeel/gitkeel/object"
)

const (
	commonHeaderSize = 7
	tocRowSize       = 12
)

// Kind describes one sort of chunk file.
type Kind struct {
	Name       string // For errors.
	Signature  string
	MaxVersion byte // Versions from 1 to this are read. Version 1 is written.
	ExtraSize  int  // Of the header after the chunk count.
}

// File is a chunk file whose table of contents is sound.
type File struct {
	Extra []byte // The header after the chunk count.

	kind   Kind
	format object.Format
	data   []byte
	chunks map[string][]byte
}

// Parse reads the table of contents of data, which it keeps.
func Parse(kind Kind, f object.Format, data []byte) (*File, error) {
	file := &File{kind: kind, format: f, data: data, chunks: map[string][]byte{}}
	headerSize := commonHeaderSize + kind.ExtraSize
	switch {
	case len(data) < headerSize || string(data[:4]) != kind.Signature:
		return nil, file.Corrupt("no %s signature", kind.Signature)
	case data[4] == 0 || data[4] > kind.MaxVersion:
		return nil, fmt.Errorf("%s version %d: %w", kind.Name, data[4], errors.ErrUnsupported)
	case data[5] != hashVersion(f):
		return nil, fmt.Errorf("%s hash version %d in a %s repository: %w", kind.Name, data[5], f, errors.ErrUnsupported)
	}
	file.Extra = data[commonHeaderSize:headerSize]
	first, last := headerSize+(int(data[6])+1)*tocRowSize, len(data)-f.Size()
	if first > last {
		return nil, file.Corrupt("truncated")
	}
	for toc := data[headerSize:first]; len(toc) > tocRowSize; toc = toc[tocRowSize:] {
		id := string(toc[:4])
		start, end := binary.BigEndian.Uint64(toc[4:]), binary.BigEndian.Uint64(toc[tocRowSize+4:])
		if start < uint64(first) || start > end || end > uint64(last) {
			return nil, file.Corrupt("chunk %q lies outside the file", id)
		}
		if file.chunks[id] != nil {
			return nil, file.Corrupt("chunk %q appears twice", id)
		}
		file.chunks[id] = data[start:end:end]
	}
	return file, nil
}

func hashVersion(f object.Format) byte {
	if f == object.SHA256 {
		return 2
	}
	return 1
}

// Chunk returns a chunk, or nil if there is none of that id.
func (f *File) Chunk(id string) []byte { return f.chunks[id] }

// Table returns a chunk that must hold so many rows of that width.
func (f *File) Table(id string, rows, width int) ([]byte, error) {
	chunk := f.chunks[id]
	if want := int64(rows) * int64(width); int64(len(chunk)) != want {
		return nil, f.Corrupt("chunk %s has %d bytes, want %d", id, len(chunk), want)
	}
	return chunk, nil
}

// Checksum returns the checksum that the file ends with.
func (f *File) Checksum() object.ID { return f.format.ID(f.data[len(f.data)-f.format.Size():]) }

// Verify checks the file against its checksum.
func (f *File) Verify() error {
	end := len(f.data) - f.format.Size()
	hash := f.format.NewChecksum()
	hash.Write(f.data[:end])
	if !bytes.Equal(hash.Sum(nil), f.data[end:]) {
		return f.Corrupt("checksum mismatch")
	}
	return nil
}

// Corrupt returns an error about the file that matches [object.ErrCorrupt].
func (f *File) Corrupt(format string, args ...any) error {
	return fmt.Errorf("%s: %w: %s", f.kind.Name, object.ErrCorrupt, fmt.Sprintf(format, args...))
}

// Chunk is a chunk to write: Rows rows of Width bytes. Row appends one, and
// is called for each in order.
type Chunk struct {
	ID          string
	Rows, Width int
	Row         func(b []byte, i int) []byte
}

// Bytes returns a Chunk that holds data.
func Bytes(id string, data []byte) Chunk {
	return Chunk{id, 1, len(data), func(b []byte, _ int) []byte { return append(b, data...) }}
}

// Write writes a whole file and returns its checksum.
func Write(w io.Writer, kind Kind, f object.Format, extra []byte, chunks []Chunk) (object.ID, error) {
	head := append([]byte(kind.Signature), 1, hashVersion(f), byte(len(chunks)))
	head = append(head, extra...)
	offset := uint64(len(head) + (len(chunks)+1)*tocRowSize)
	for _, c := range chunks {
		head = binary.BigEndian.AppendUint64(append(head, c.ID...), offset)
		offset += uint64(c.Rows) * uint64(c.Width)
	}
	head = binary.BigEndian.AppendUint64(append(head, 0, 0, 0, 0), offset)

	hash := f.NewChecksum()
	out := bufio.NewWriterSize(io.MultiWriter(w, hash), 64<<10)
	if _, err := out.Write(head); err != nil {
		return object.ID{}, err
	}
	var row []byte
	for _, c := range chunks {
		for i := range c.Rows {
			row = c.Row(row[:0], i)
			if _, err := out.Write(row); err != nil {
				return object.ID{}, err
			}
		}
	}
	if err := out.Flush(); err != nil {
		return object.ID{}, err
	}
	sum := hash.Sum(nil)
	if _, err := w.Write(sum); err != nil {
		return object.ID{}, err
	}
	return f.ID(sum), nil
}

// Uint32 returns row i of a table of 32-bit numbers.
func Uint32(table []byte, i int) uint32 { return binary.BigEndian.Uint32(table[4*i:]) }

// Uint64 returns row i of a table of 64-bit numbers.
func Uint64(table []byte, i int) uint64 { return binary.BigEndian.Uint64(table[8*i:]) }
