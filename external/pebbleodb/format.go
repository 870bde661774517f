package pebbleodb

import (
	"crypto/rand"
	"encoding/binary"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/klauspost/compress/zstd"

	"github.com/gitkeel/gitkeel/external/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

// The database holds these records. Integers are big-endian, and LENGTH is a
// uvarint. A value that is not empty ends in a checksum of key and value.
//
//	'o' LENGTH NAMESPACE ID    type (1 byte), size (8), SERIAL
//	'c' SERIAL INDEX (8)       codec (1 byte), chunkSize bytes of content or the rest
//	'g' SERIAL                 empty: these chunks belong to no object
//
// Each put writes chunks under a serial of its own, marked as garbage. One
// synced batch then writes the object's record, unmarks its serial, and marks
// the serial it replaces. So chunks never change, and a crash at any moment
// leaves only marked leftovers.
const (
	schema    = "gitkeel odb 1"
	chunkSize = 256 << 10

	objectPrefix  = 'o'
	chunkPrefix   = 'c'
	garbagePrefix = 'g'

	codecNone = 0
	codecZstd = 1
)

// A serial is the time and random bytes. The time keeps new chunks after old
// ones, so that compaction seldom has to merge them.
type serial [16]byte

func newSerial() (s serial) {
	binary.BigEndian.PutUint64(s[:], uint64(time.Now().UnixNano()))
	_, _ = rand.Read(s[8:])
	return s
}

func (s serial) garbageKey() []byte { return append([]byte{garbagePrefix}, s[:]...) }

func (s serial) chunkKey(index int64) []byte {
	return binary.BigEndian.AppendUint64(append([]byte{chunkPrefix}, s[:]...), uint64(index))
}

func namespacePrefix(name string) []byte {
	return append(binary.AppendUvarint([]byte{objectPrefix}, uint64(len(name))), name...)
}

// A record says where an object's content is.
type record struct {
	object.Info
	serial serial
}

func (r record) encode(key []byte) []byte {
	value := binary.BigEndian.AppendUint64([]byte{byte(r.Type)}, uint64(r.Size))
	return odbio.Seal(key, append(value, r.serial[:]...))
}

func decodeRecord(id object.ID, key, value []byte) (record, error) {
	value, ok := odbio.Unseal(key, value)
	if ok && len(value) == 1+8+len(serial{}) {
		info := object.Info{ID: id, Type: object.Type(value[0]), Size: int64(binary.BigEndian.Uint64(value[1:]))}
		if info.Type.Valid() && info.Size >= 0 {
			return record{info, serial(value[9:])}, nil
		}
	}
	return record{}, odbio.Corruptf("the record of %s is damaged", id)
}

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
	switch buf = slices.Grow(buf[:0], size); value[0] {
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

// tune suits Pebble to large values that never change.
func tune(o *pebble.Options) {
	// Without cgo these live on Go's heap, and so cost twice their size.
	o.MemTableSize = 8 << 20
	o.CacheSize = 8 << 20
	o.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	// Chunks go to blob files, which compaction need not rewrite.
	o.Experimental.EnableColumnarBlocks = func() bool { return true }
	o.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{
			Enabled:               true,
			MinimumSize:           1 << 10,
			MaxBlobReferenceDepth: 100,
			RewriteMinimumAge:     5 * time.Minute,
			TargetGarbageRatio:    0.2,
		}
	}
	// Space comes back only after the deletion has left the memtable.
	o.FlushDelayDeleteRange = 10 * time.Second
}
