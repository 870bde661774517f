package pebbleodb

import (
	"context"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/gitkeel/gitkeel/internal/odbio"
)

const (
	workers = 4 // Chunks that are compressed at once, by all puts together.
	ahead   = 8 // Chunks that one put may have in memory.
)

// A codec encodes chunks. It is safe for concurrent use.
type codec struct {
	encoder *zstd.Encoder
	decoder *zstd.Decoder
}

func newCodec() (c codec, err error) {
	c.encoder, err = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
		zstd.WithWindowSize(chunkSize), zstd.WithLowerEncoderMem(true), zstd.WithEncoderConcurrency(workers))
	if err != nil {
		return c, err
	}
	c.decoder, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecoderMaxMemory(chunkSize))
	return c, err
}

// encode returns a chunk's value, in buf if it fits.
func (c codec) encode(buf, key, chunk []byte) []byte {
	buf = c.encoder.EncodeAll(chunk, append(buf[:0], codecZstd))
	if len(buf) > len(chunk)-len(chunk)/16 { // Too little gain to pay for at every read.
		buf = append(append(buf[:0], codecNone), chunk...)
	}
	return odbio.Seal(key, buf)
}

// decode returns a chunk of the given size, in buf if it fits.
func (c codec) decode(buf, key, value []byte, size int) ([]byte, error) {
	value, ok := odbio.Unseal(key, value)
	if !ok || len(value) == 0 {
		return nil, odbio.Corruptf("a chunk fails its checksum")
	}
	var err error
	buf = slices.Grow(buf[:0], size)
	switch value[0] {
	case codecNone:
		buf = append(buf, value[1:]...)
	case codecZstd:
		buf, err = c.decoder.DecodeAll(value[1:], buf)
	}
	if err != nil || len(buf) != size {
		return nil, odbio.Corruptf("a chunk does not decode to its %d bytes", size)
	}
	return buf, nil
}

// encodeAll passes the key and value of each of an object's chunks to emit, in
// order. It compresses the next ones meanwhile.
func (c codec) encodeAll(ctx context.Context, rec record, r io.Reader, emit func(key, value []byte) error) error {
	type job struct {
		sync.WaitGroup
		key, chunk, value []byte
	}
	var ring [ahead]job
	finish := func(j *job) error {
		if j.key == nil {
			return nil
		}
		j.Wait()
		return emit(j.key, j.value)
	}
	var count int64
	err := odbio.Chunks(ctx, rec.Info, r, chunkSize, func(i int64, chunk []byte) error {
		j := &ring[i%ahead]
		if err := finish(j); err != nil {
			return err
		}
		j.key, j.chunk = rec.serial.chunkKey(i), append(j.chunk[:0], chunk...)
		j.Go(func() { j.value = c.encode(j.value, j.key, j.chunk) })
		count++
		return nil
	})
	for i := count; i < count+ahead && err == nil; i++ {
		err = finish(&ring[i%ahead])
	}
	return err
}
