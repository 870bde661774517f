package odbprune

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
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

// The file "marks-NAME" lists the blobs of the ODB NAME that were found unused.
// Numbers are big-endian:
//
//	"GKPM", version 1
//	xxhash64 of the ODB's address and namespace (8 bytes)
//	for each blob, in id order: its id, and when it was marked in Unix nanoseconds (8 bytes)
//	the checksum of package checksummed
//
// The hash ties the marks to a store. If NAME is given to another store, the old
// marks count for nothing there.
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
	store  []byte // The hash of the ODB's address and namespace.
}

// MarksOf returns the file for an ODB, which may not exist.
func MarksOf(locks repolock.Locks, f object.Format, p *odb.Policy) Marks {
	store := binary.BigEndian.AppendUint64(nil, xxhash.Sum64String(p.Source()+"\x00"+p.Namespace))
	path := filepath.Join(locks.Dir, marksPrefix+url.QueryEscape(p.Name))
	return Marks{fs: locks.FS, path: path, format: f, store: store}
}

// MarksOfOther returns the file for an ODB that is not the repository's own, and that
// is at a URL. Its name is "marks-NAME@HASH", to keep it apart from the marks for
// any ODB of the same name.
func MarksOfOther(locks repolock.Locks, f object.Format, p *odb.Policy, storeURL string) Marks {
	m := MarksOf(locks, f, &odb.Policy{Name: p.Name, URL: storeURL, Namespace: p.Namespace})
	m.path += fmt.Sprintf("@%x", m.store)
	return m
}

// read returns the marks in the file. An absent file has none.
func (m Marks) read() (marks, error) {
	file, err := vfs.ReadFile(m.fs, m.path)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	return m.parse(file), nil
}

// parse decodes a file. One that is damaged, or is about another store, has no marks.
// That is safe, because it only delays deletion.
func (m Marks) parse(file []byte) marks {
	all := marks{}
	data, _ := checksummed.Content(magic, file)
	data, sameStore := bytes.CutPrefix(data, m.store)
	if !sameStore {
		return all
	}
	idSize := m.format.Size()
	for ; len(data) >= idSize+8; data = data[idSize+8:] {
		id := m.format.ID(data)
		if id.IsZero() {
			continue // The zero id has no bytes, so encode could not write it back.
		}
		all[id] = time.Unix(0, int64(binary.BigEndian.Uint64(data[idSize:])))
	}
	return all
}

func (m Marks) encode(all marks) []byte {
	b := append([]byte(magic), m.store...)
	for _, id := range slices.SortedFunc(maps.Keys(all), object.ID.Compare) {
		b = append(b, id.Bytes()...)
		b = binary.BigEndian.AppendUint64(b, uint64(all[id].UnixNano()))
	}
	return checksummed.AppendSum(b)
}

// edit replaces the marks with what change makes of them, under the file's lock.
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

// mayHave reports whether a blob may be marked. If the file cannot be read it says
// yes, so that the caller goes on to read the whole file and meets the error there.
func (m Marks) mayHave(id object.ID) bool {
	marked, err := m.has(id)
	return marked || err != nil
}

// has looks for a blob by a binary search in the file, without checking its checksum.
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
	recordSize := len(got) + 8
	records := (int(info.Size()) - headerSize - checksummed.SumSize) / recordSize
	_, found := sort.Find(records, func(i int) int {
		_, failure := f.ReadAt(got, int64(headerSize+i*recordSize))
		err = errors.Join(err, failure)
		return bytes.Compare(want, got)
	})
	return found, err
}
