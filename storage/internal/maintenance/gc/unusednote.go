package gc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/checksummed"
)

// The note "unused" says since when some dead objects have been unused. Package
// checksummed frames it:
//
//	"GKUN", version 1
//	in id order: an id, and its age in seconds (4 bytes, big-endian)
//
// An age counts back from the file's own modification time, so it is on the same
// clock as the packs. The largest age means that a weak root named the object.
const (
	unusedFile  = "unused"
	unusedMagic = "GKUN\x01"
	ageSize     = 4
	ageHeld     = math.MaxUint32
)

// unusedNote is the content of the note.
type unusedNote struct {
	written time.Time
	since   map[object.ID]time.Time // The zero time if a weak root named the object.
	damaged bool
}

// readUnused returns an empty note if the file is absent or damaged.
func (g *run) readUnused(ctx context.Context) (unusedNote, error) {
	files, err := g.Notes.List(ctx)
	if err != nil {
		return unusedNote{}, err
	}
	i := slices.IndexFunc(files, func(f pack.FileInfo) bool { return f.Name == unusedFile })
	if i < 0 {
		return unusedNote{}, nil
	}
	file, err := ReadFile(ctx, g.Notes, unusedFile)
	if err != nil {
		return unusedNote{}, err
	}
	since, err := parseUnused(file, g.Store.Format, files[i].ModTime)
	if err != nil {
		g.Logger.WarnContext(ctx, "starting the grace period of unreachable objects again", "file", unusedFile, "error", err)
		return unusedNote{damaged: true}, nil
	}
	return unusedNote{written: files[i].ModTime, since: since}, nil
}

func parseUnused(file []byte, f object.Format, written time.Time) (map[object.ID]time.Time, error) {
	entries, err := checksummed.Content(unusedMagic, file)
	if err != nil {
		return nil, err
	}
	entrySize := f.Size() + ageSize
	if len(entries)%entrySize != 0 {
		return nil, fmt.Errorf("%w: an entry is cut short", object.ErrCorrupt)
	}
	since := make(map[object.ID]time.Time, len(entries)/entrySize)
	for entry := range slices.Chunk(entries, entrySize) {
		var t time.Time
		if age := binary.BigEndian.Uint32(entry[f.Size():]); age != ageHeld {
			t = written.Add(-time.Duration(age) * time.Second)
		}
		since[f.ID(entry)] = t
	}
	return since, nil
}

func encodeUnused(since map[object.ID]time.Time, now time.Time) []byte {
	file := []byte(unusedMagic)
	for _, id := range slices.SortedFunc(maps.Keys(since), object.ID.Compare) {
		age := uint32(ageHeld)
		if t := since[id]; !t.IsZero() {
			age = uint32(min(max(int64(now.Sub(t)/time.Second), 0), ageHeld-1))
		}
		file = append(file, id.Bytes()...)
		file = binary.BigEndian.AppendUint32(file, age)
	}
	return checksummed.AppendSum(file)
}

// notedUnused returns those of some objects that the note lists. It searches the
// file without checking it, since gc ignores a damaged note altogether.
func notedUnused(ctx context.Context, notes pack.Store, ids []object.ID) (listed []object.ID, err error) {
	file, err := notes.Open(ctx, unusedFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := file.Map()
	if err != nil || len(data) < len(unusedMagic)+checksummed.SumSize {
		return nil, err
	}
	entries := data[len(unusedMagic) : len(data)-checksummed.SumSize]
	for _, id := range ids {
		f := id.Format()
		entrySize := f.Size() + ageSize
		_, found := sort.Find(len(entries)/entrySize, func(i int) int { return id.Compare(f.ID(entries[i*entrySize:])) })
		if found {
			listed = append(listed, id)
		}
	}
	return listed, nil
}
