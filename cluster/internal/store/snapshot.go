package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
)

// snapshot is a repository at one version. It never changes.
type snapshot struct {
	id                             ID
	version, stamp, writes, prunes int64

	config, shallow []byte
	texts           *vfs.Mem // Those two as files.
	refs            refList
	manyRefs        bool    // Too many to keep: refs is empty.
	files           []*file // Sorted by name.

	warm sync.Once
}

// file is a row of gitkeel_files.
type file struct {
	pack.FileInfo
	version int64
	key     string
	data    []byte
}

func (s *snapshot) file(name string) *file {
	i, ok := slices.BinarySearchFunc(s.files, name, func(f *file, name string) int { return strings.Compare(f.Name, name) })
	if !ok {
		return nil
	}
	return s.files[i]
}

// snapshotSQL is one statement, so that it sees one moment. It leaves out what
// the caller has: everything if the stamp $2 is the latest, and old files' data
// if it is recent. A version alone could repeat after a backup is restored.
const snapshotSQL = `
	SELECT r.id, r.stamps[1], r.version, r.writes, r.prunes, r.ref_count > $4, $2 = ANY (r.stamps),
		CASE WHEN r.stamps[1] <> $2 THEN r.config END, CASE WHEN r.stamps[1] <> $2 THEN r.shallow END, refs.*, files.*
	FROM gitkeel_repos r, LATERAL (
		SELECT ` + refArrays + ` FROM gitkeel_refs WHERE repo = r.id AND r.stamps[1] <> $2 AND r.ref_count <= $4
	) refs, LATERAL (
		SELECT array_agg(name), array_agg(size), array_agg(modified), array_agg(version), array_agg(key),
			array_agg(CASE WHEN version > $3 OR $2 <> ALL (r.stamps) THEN data END)
		FROM gitkeel_files WHERE repo = r.id AND r.stamps[1] <> $2
	) files
	WHERE `

const (
	snapshotByID   = snapshotSQL + "r.id = $1 AND NOT r.deleted"
	snapshotByName = snapshotSQL + "r.name = $1"
)

// scanNext returns the scan of snapshotSQL for a caller that has s. It sets
// *next, to s itself if nothing has changed.
func (s *snapshot) scanNext(next **snapshot) func(pgx.Row) error {
	return func(row pgx.Row) (err error) {
		var (
			n               snapshot
			follows         bool
			refs            refColumns
			names, keys     []string
			sizes, versions []int64
			times           []time.Time
			data            [][]byte
		)
		err = row.Scan(&n.id, &n.stamp, &n.version, &n.writes, &n.prunes, &n.manyRefs, &follows, &n.config, &n.shallow,
			&refs.names, &refs.ids, &refs.peeled, &refs.targets, &names, &sizes, &times, &versions, &keys, &data)
		if *next = s; err != nil || n.stamp == s.stamp {
			return err
		}
		for i, name := range names {
			f := &file{pack.FileInfo{Name: name, Size: sizes[i], ModTime: times[i]}, versions[i], keys[i], data[i]}
			if follows && f.version <= s.version {
				if f = s.file(name); f == nil {
					return fmt.Errorf("the file %s was added by hand", name)
				}
			}
			n.files = append(n.files, f)
		}
		slices.SortFunc(n.files, func(a, b *file) int { return strings.Compare(a.Name, b.Name) })
		if n.refs, err = refs.decode(); err != nil {
			return err
		}
		if n.texts = s.texts; s.texts == nil || !bytes.Equal(n.config, s.config) || !bytes.Equal(n.shallow, s.shallow) {
			n.texts = vfs.NewMem()
			err = errors.Join(vfs.WriteFile(n.texts, "config", n.config, 0o444), vfs.WriteFile(n.texts, "shallow", n.shallow, 0o444))
		}
		*next = &n
		return err
	}
}

// retires reports whether a later snapshot lacks a file that s has.
func (s *snapshot) retires(later *snapshot) bool {
	return slices.ContainsFunc(s.files, func(f *file) bool {
		now := later.file(f.Name)
		return now == nil || now.version != f.version
	})
}
