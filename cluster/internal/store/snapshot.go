package store

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/gitkeel/gitkeel/pack"
)

// snapshot is a repository at one version. It never changes.
type snapshot struct {
	id      ID
	version int64 // Counts all changes.
	stamp   int64 // The random number that the latest change chose.
	writes  int64 // Counts the changes that were not maintenance.
	prunes  int64 // Counts the changes that deleted objects.

	config, shallow []byte
	refs            refList
	tooManyRefs     bool    // If so, refs is empty, and each lookup is a query.
	files           []*file // Sorted by name.

	prefetch sync.Once
}

// file is a row of gitkeel_files.
type file struct {
	pack.FileInfo
	version int64  // The repository's version that first had the file.
	key     string // In S3, below the bucket's prefix. Empty if the row has the content.
	data    []byte // The content, or with a key the checksums of its chunks.
}

func (s *snapshot) file(name string) *file {
	i, ok := slices.BinarySearchFunc(s.files, name, func(f *file, name string) int { return strings.Compare(f.Name, name) })
	if !ok {
		return nil
	}
	return s.files[i]
}

// snapshotSQL reads a repository in one statement, so that it sees one moment.
// $2 and $3 are the stamp and version of the caller's snapshot, and $4 is maxRefs.
//
// It leaves out what the caller has already. If $2 is the latest stamp, that is
// everything. If $2 is among the recent stamps, it is the data of the files up to
// version $3. The stamp is needed because a version number comes round again
// after the database is restored from a backup.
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

// fileColumns is rows of gitkeel_files, as snapshotSQL selects them.
type fileColumns struct {
	names, keys     []string
	sizes, versions []int64
	times           []time.Time
	data            [][]byte
}

// scanNext returns the scan of snapshotSQL for a caller that has s. It sets
// *next, to s itself if nothing has changed.
func (s *snapshot) scanNext(next **snapshot) func(pgx.Row) error {
	return func(row pgx.Row) error {
		var (
			n        snapshot
			followsS bool // The stamp of s is among the recent ones.
			refs     refColumns
			files    fileColumns
		)
		*next = s
		err := row.Scan(&n.id, &n.stamp, &n.version, &n.writes, &n.prunes, &n.tooManyRefs, &followsS, &n.config, &n.shallow,
			&refs.names, &refs.ids, &refs.peeled, &refs.targets,
			&files.names, &files.sizes, &files.times, &files.versions, &files.keys, &files.data)
		if err != nil || n.stamp == s.stamp {
			return err
		}
		if n.files, err = s.decodeFiles(files, followsS); err != nil {
			return err
		}
		if n.refs, err = refs.decode(); err != nil {
			return err
		}
		*next = &n
		return nil
	}
}

// decodeFiles returns the files of a later snapshot. If that follows s, the query
// has left out the data of the files that s has, so they are taken from s.
func (s *snapshot) decodeFiles(c fileColumns, followsS bool) ([]*file, error) {
	var files []*file
	for i, name := range c.names {
		f := &file{pack.FileInfo{Name: name, Size: c.sizes[i], ModTime: c.times[i]}, c.versions[i], c.keys[i], c.data[i]}
		if followsS && f.version <= s.version {
			f = s.file(name)
		}
		if f == nil {
			return nil, fmt.Errorf("the file %s was added by hand", name)
		}
		files = append(files, f)
	}
	slices.SortFunc(files, func(a, b *file) int { return strings.Compare(a.Name, b.Name) })
	return files, nil
}

// hasFileRetiredIn reports whether s has a file that a later snapshot lacks.
func (s *snapshot) hasFileRetiredIn(later *snapshot) bool {
	return slices.ContainsFunc(s.files, func(f *file) bool {
		now := later.file(f.Name)
		return now == nil || now.version != f.version
	})
}
