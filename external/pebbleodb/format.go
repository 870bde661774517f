package pebbleodb

import (
	"crypto/rand"
	"encoding/binary"
	"time"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/object"
)

// The database holds these records. Integers are big-endian, and LENGTH is a
// uvarint. A value that is not empty ends in a checksum of key and value.
//
//	'o' LENGTH NAMESPACE ID    type (1 byte), size (8), SERIAL
//	'c' SERIAL INDEX (8)       codec (1 byte), chunkSize bytes of content or the rest
//	'g' SERIAL                 empty: these chunks belong to no object
//
// Each put has a serial of its own, so chunks never change. One synced batch
// writes the object's record and marks the serial that it replaces as garbage.
// It holds the chunks too if they are few. Otherwise they go first, under a
// mark that the batch removes. So a crash leaves only marked leftovers.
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
