package odbio

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

// SumSize is the length of a checksum.
const SumSize = 8

// Seal appends the checksum of a record: the big-endian XXH64 of place and
// record. Place is the key or name under which the record is stored, so an
// intact record that turns up in another place fails the check too.
func Seal(place, record []byte) []byte {
	return binary.BigEndian.AppendUint64(record, sum(place, record))
}

// Unseal returns a sealed record without its checksum, and whether that matches.
func Unseal(place, sealed []byte) (record []byte, ok bool) {
	n := len(sealed) - SumSize
	if n < 0 {
		return nil, false
	}
	return sealed[:n], binary.BigEndian.Uint64(sealed[n:]) == sum(place, sealed[:n])
}

func sum(place, record []byte) uint64 {
	var d xxhash.Digest
	d.Reset()
	_, _ = d.Write(place)
	_, _ = d.Write(record)
	return d.Sum64()
}
