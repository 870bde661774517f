package odbprune

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"net/url"
	"path/filepath"
	"slices"
	"sort"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/checksummed"
	"github.com/gitkeel/gitkeel/storage/internal/odb"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/repolock"
)

// The file "marks-NAME" lists an ODB's blobs that were found unused. It ends in
// the checksum of package checksummed:
//
//	"GKPM", version 1
//	xxhash64 of the ODB's address and namespace (8), so marks do not follow the name
//	in id order: an id, and when it was marked in Unix nanoseconds (8)
const (
	marksPrefix = "marks-"
	magic       = "GKPM\x01"
	headerSize  = len(magic) + 8
)

// marks says since when each blob has been unused.
type marks map[object.ID]time.Time

// Marks is one repository's file for one ODB. Whoever changes it either holds
// the writers lock or has drained the writers.
type Marks struct {
	fs     vfs.FS
	path   string
	format object.Format
	store  []byte
}

// MarksOf returns the file for an ODB, which may not exist.
func MarksOf(g repolock.Locks, f object.Format, p *odb.Policy) Marks {
	store := binary.BigEndian.AppendUint64(nil, xxhash.Sum64String(p.Source()+"\x00"+p.Namespace))
	return Marks{g.FS, filepath.Join(g.Dir, marksPrefix+url.QueryEscape(p.Name)), f, store}
}

// read takes a damaged file for an empty one, which only delays deletion.
func (m Marks) read() (marks, error) {
	file, err := vfs.ReadFile(m.fs, m.path)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	return m.parse(file), nil
}

func (m Marks) parse(file []byte) marks {
	all, size := marks{}, m.format.Size()
	data, _ := checksummed.Content(magic, file)
	data, ours := bytes.CutPrefix(data, m.store)
	for ; ours && len(data) >= size+8; data = data[size+8:] {
		if id := m.format.ID(data); !id.IsZero() { // The zero id has no width to write back.
			all[id] = time.Unix(0, int64(binary.BigEndian.Uint64(data[size:])))
		}
	}
	return all
}

func (m Marks) encode(all marks) []byte {
	b := append([]byte(magic), m.store...)
	for _, id := range slices.SortedFunc(maps.Keys(all), object.ID.Compare) {
		b = binary.BigEndian.AppendUint64(append(b, id.Bytes()...), uint64(all[id].UnixNano()))
	}
	return checksummed.AppendSum(b)
}

func (m Marks) edit(ctx context.Context, change func(marks) marks) error {
	lock, err := lockfile.Acquire(ctx, m.fs, m.path, 10*time.Second)
	if err != nil {
		return err
	}
	defer lock.Release()
	all, err := m.read()
	if err != nil {
		return err
	}
	return lock.Commit(m.encode(change(all)))
}

// mayHave reports whether a blob is marked, by a binary search. If the file cannot
// be read it says yes, which leaves the error to the caller's full read.
func (m Marks) mayHave(id object.ID) bool {
	marked, err := m.has(id)
	return marked || err != nil
}

func (m Marks) has(id object.ID) (bool, error) {
	f, err := vfs.Open(m.fs, m.path)
	if err != nil {
		return false, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return false, err
	}
	want, got := id.Bytes(), make([]byte, m.format.Size())
	record := len(got) + 8
	_, found := sort.Find((int(info.Size())-headerSize-checksummed.SumSize)/record, func(i int) int {
		_, failure := f.ReadAt(got, int64(headerSize+i*record))
		err = errors.Join(err, failure)
		return bytes.Compare(want, got)
	})
	return found, err
}
