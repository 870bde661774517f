package pack

import (
	"context"
	"errors"
	"hash/crc32"
	"io"
	"sync"

	"github.com/gitkeel/gitkeel/pack/internal/delta"
	"github.com/gitkeel/gitkeel/pack/internal/inflate"
)

// maxIdleBuffer is the largest buffer worth keeping between calls.
const maxIdleBuffer = 2 << 20

// expander turns stored entries into objects. It holds one goroutine's
// buffers. A caller first gets the object's size from [expander.measure], and
// then either builds the object in memory or streams it.
type expander struct {
	z     inflate.Decoder
	delta []byte    // The entry just measured, inflated, if it is a delta that fits in memory.
	raw   []byte    // An entry's stored bytes, if they were read from a file.
	chain []link    // The entry being read, then its base, then that one's base, and so on.
	spare [2][]byte // Used in turn for the chain's objects that are not cached.
	loan  *[]byte   // For the wanted object, if the caller only borrows it.
}

var expanders = sync.Pool{New: func() any { return new(expander) }}

func getExpander() *expander { return expanders.Get().(*expander) }

// put returns the expander to the pool, without its large buffers.
func (x *expander) put() {
	for _, b := range []*[]byte{&x.delta, &x.raw, &x.spare[0], &x.spare[1]} {
		if cap(*b) > maxIdleBuffer {
			*b = nil
		}
	}
	clear(x.chain)
	x.chain, x.loan = x.chain[:0], nil
	x.z.Reset(nil, nil)
	expanders.Put(x)
}

// start points z at an entry's stream.
func (e *entry) start(z *inflate.Decoder, file io.ReaderAt) error {
	if e.size/inflate.MaxRatio > e.end-e.dataOffset {
		return corruptf("%d stored bytes cannot hold the declared %d", e.end-e.dataOffset, e.size)
	}
	if e.stored != nil {
		z.Reset(e.stored[e.dataOffset-e.offset:], nil)
		return nil
	}
	return e.startReading(z, file, largeEntry)
}

// startReading points z at an entry's stream, which it reads from the file in
// pieces of step bytes.
func (e *entry) startReading(z *inflate.Decoder, file io.ReaderAt, step int64) error {
	s := &entrySource{file: file, at: e.offset, end: e.end, hasCRC: e.hasCRC, want: e.crc}
	s.buf = make([]byte, 0, min(e.end-e.offset, step))
	if _, err := s.More(0); err != nil {
		return err
	}
	s.skip = int(e.dataOffset - e.offset)
	z.Reset(s.buf[s.skip:], s)
	return nil
}

// entrySource reads an entry in pieces, and withholds the last piece if the
// whole does not match its CRC-32.
type entrySource struct {
	file      io.ReaderAt
	at, end   int64
	buf       []byte
	skip      int // The header, which starts buf but is no part of the stream.
	hasCRC    bool
	crc, want uint32
}

func (s *entrySource) More(used int) ([]byte, error) {
	kept := copy(s.buf, s.buf[s.skip+used:])
	s.buf, s.skip = s.buf[:min(int64(cap(s.buf)), int64(kept)+s.end-s.at)], 0
	fresh := s.buf[kept:]
	if len(fresh) == 0 {
		return s.buf, nil
	}
	if err := readAt(s.file, fresh, s.at); err != nil {
		return nil, err
	}
	s.at += int64(len(fresh))
	s.crc = crc32.Update(s.crc, crc32.IEEETable, fresh)
	if s.at == s.end && s.hasCRC && s.crc != s.want {
		return nil, errCRC
	}
	return s.buf, nil
}

// objectSize returns the size of an entry's object, inflating only the start
// of a delta.
func (x *expander) objectSize(file io.ReaderAt, e *entry) (size int64, err error) {
	if !e.isDelta() {
		return e.size, nil
	}
	if e.stored != nil {
		err = e.start(&x.z, file)
	} else {
		err = e.startReading(&x.z, file, 4<<10)
	}
	if err != nil {
		return 0, err
	}
	x.delta = sized(x.delta, delta.MaxHeader)
	n, err := x.z.Fill(x.delta, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	return delta.ResultSize(x.delta[:n])
}

// measure returns the size of an entry's object, and whether
// [expander.build] can make it.
func (x *expander) measure(file io.ReaderAt, e *entry, base content) (size int64, buildable bool, err error) {
	if !e.isDelta() || e.size > maxInMemory || base.spill != nil {
		size, err = x.objectSize(file, e)
		return size, !e.isDelta() && size <= maxInMemory, err
	}
	if x.delta, err = x.inflate(x.delta, file, e); err != nil {
		return 0, false, err
	}
	size, err = delta.ResultSize(x.delta)
	return size, size <= maxInMemory, err
}

// build returns the object just measured, in dst if it fits.
func (x *expander) build(dst []byte, file io.ReaderAt, e *entry, base content) ([]byte, error) {
	if e.isDelta() {
		return delta.Apply(dst, base.data, x.delta)
	}
	return x.inflate(dst, file, e)
}

func (x *expander) inflate(dst []byte, file io.ReaderAt, e *entry) ([]byte, error) {
	if err := e.start(&x.z, file); err != nil {
		return nil, err
	}
	dst = sized(dst, e.size)
	return dst, x.z.Decode(dst)
}

// stream returns a reader of an entry's object. It touches no mapped memory,
// and withholds the last bytes if the entry turns out to be damaged.
func (e *entry) stream(ctx context.Context, file io.ReaderAt, base content) (io.Reader, error) {
	z := new(inflate.Decoder)
	if err := e.startReading(z, file, largeEntry); err != nil {
		return nil, err
	}
	var r io.Reader = inflate.NewReader(z, e.size)
	if e.isDelta() {
		var err error
		if r, err = delta.NewReader(base.readerAt(), base.size(), r); err != nil {
			return nil, err
		}
	}
	return cancelable{ctx, r}, nil
}
