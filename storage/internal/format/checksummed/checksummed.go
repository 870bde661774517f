// Package checksummed frames gitkeel's own small files, so that a reader can tell
// a damaged file or an unknown version from a good one:
//
//	signature (4 bytes)  version (1)  content  xxhash64 of all that (8, big-endian)
package checksummed

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/gitkeel/gitkeel/object"
)

// SumSize is the length of the checksum that ends a file.
const SumSize = 8

// AppendSum appends the checksum to a signature, a version and content.
func AppendSum(file []byte) []byte { return binary.BigEndian.AppendUint64(file, xxhash.Sum64(file)) }

// Content returns the content of a file that must start with magic, which is its
// signature and version. The error matches [object.ErrCorrupt].
func Content(magic string, file []byte) ([]byte, error) {
	end := len(file) - SumSize
	if end < len(magic) || !bytes.HasPrefix(file, []byte(magic)) {
		return nil, fmt.Errorf("%w: unknown signature or version", object.ErrCorrupt)
	}
	if binary.BigEndian.Uint64(file[end:]) != xxhash.Sum64(file[:end]) {
		return nil, fmt.Errorf("%w: checksum does not match", object.ErrCorrupt)
	}
	return file[len(magic):end], nil
}
