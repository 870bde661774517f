package packname

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/checksummed"
)

// The file "removed-packs" lists the packs that gc has removed lately. Package
// checksummed frames it, and its numbers are big-endian:
//
//	"GKRP", version 1
//	for each pack: the xxhash64 of its name (8), when it went in Unix seconds (8)
const (
	removedFile  = "removed-packs"
	removedMagic = "GKRP\x01"
	entrySize    = 16
)

// longestRepack is how long a removed name stays on the list, at least.
const longestRepack = 24 * time.Hour

// removedList is the entries of the file, as they are stored.
type removedList []byte

func (l removedList) has(name string) bool {
	hash := xxhash.Sum64String(name)
	for entry := range slices.Chunk(l, entrySize) {
		if binary.BigEndian.Uint64(entry) == hash {
			return true
		}
	}
	return false
}

// readRemoved returns an empty list if there is no file.
func readRemoved(ctx context.Context, notes pack.Store) (removedList, error) {
	f, err := notes.Open(ctx, removedFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	file, err := io.ReadAll(io.NewSectionReader(f, 0, f.Size()))
	if err != nil {
		return nil, err
	}
	entries, err := checksummed.Content(removedMagic, file)
	if err != nil {
		return nil, err
	}
	if len(entries)%entrySize != 0 {
		return nil, fmt.Errorf("%w: an entry is cut short", object.ErrCorrupt)
	}
	return entries, nil
}

// NoteRemoval keeps Choose from using the names of some packs, which the caller
// is about to remove from home. The caller holds the maintenance lock.
func NoteRemoval(ctx context.Context, home, notes pack.Store, names []string) error {
	if !SharedWithGit(home) || len(names) == 0 {
		return nil
	}
	earlier, err := readRemoved(ctx, notes)
	if err != nil && !errors.Is(err, object.ErrCorrupt) {
		return err
	}
	now := time.Now()
	file := []byte(removedMagic)
	for entry := range slices.Chunk(earlier, entrySize) {
		removedAt := time.Unix(int64(binary.BigEndian.Uint64(entry[8:])), 0)
		if now.Sub(removedAt) < longestRepack {
			file = append(file, entry...)
		}
	}
	for _, name := range names {
		file = binary.BigEndian.AppendUint64(file, xxhash.Sum64String(name))
		file = binary.BigEndian.AppendUint64(file, uint64(now.Unix()))
	}
	file = checksummed.AppendSum(file)
	return notes.Publish(ctx, []pack.Upload{{Name: removedFile, Content: bytes.NewReader(file), Size: int64(len(file))}})
}
