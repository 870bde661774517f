package odbprune

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/repolock"
)

// fewIDs is the most ids that Unmark looks up one by one. For more it reads the whole file.
const fewIDs = 16

// marksFiles returns the paths of all of a repository's marks. They are found by
// listing, because a borrower has marks for ODBs that its config does not name.
func marksFiles(locks repolock.Locks) ([]string, error) {
	entries, err := locks.FS.ReadDir(locks.Dir)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	var paths []string
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), marksPrefix) && !strings.HasSuffix(entry.Name(), lockfile.Suffix) {
			paths = append(paths, filepath.Join(locks.Dir, entry.Name()))
		}
	}
	return paths, nil
}

// HasMarks reports whether a repository may have a marked blob in any ODB.
func HasMarks(locks repolock.Locks) (bool, error) {
	paths, err := marksFiles(locks)
	return len(paths) > 0, err
}

// Unmark durably takes the marks off some blobs, in every ODB of a repository.
func Unmark(ctx context.Context, locks repolock.Locks, f object.Format, ids []object.ID) error {
	if len(ids) == 0 {
		return nil
	}
	paths, err := marksFiles(locks)
	if err != nil || len(paths) == 0 {
		return err
	}
	sorted := slices.SortedFunc(slices.Values(ids), object.ID.Compare)
	isUsed := func(id object.ID) bool {
		_, found := slices.BinarySearchFunc(sorted, id, object.ID.Compare)
		return found
	}
	for _, path := range paths {
		m := Marks{fs: locks.FS, path: path, format: f}
		if len(ids) <= fewIDs && !slices.ContainsFunc(ids, m.mayHave) {
			continue
		}
		if err := m.remove(ctx, isUsed); err != nil {
			return err
		}
	}
	return nil
}

// UnmarkFunc durably takes the marks off the blobs that isUsed accepts, in every ODB
// of a repository.
func UnmarkFunc(ctx context.Context, locks repolock.Locks, f object.Format, isUsed func(object.ID) bool) error {
	paths, err := marksFiles(locks)
	if err != nil {
		return err
	}
	for _, path := range paths {
		m := Marks{fs: locks.FS, path: path, format: f}
		if err := m.remove(ctx, isUsed); err != nil {
			return err
		}
	}
	return nil
}

// remove takes the marks off the blobs that isUsed accepts, whichever store the file
// is about. It writes the file only if that changes it.
func (m Marks) remove(ctx context.Context, isUsed func(object.ID) bool) error {
	file, err := vfs.ReadFile(m.fs, m.path)
	if vfs.Absent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	if len(file) < headerSize {
		return nil // A damaged file has no marks.
	}
	m.store = file[len(magic):headerSize]
	if !slices.ContainsFunc(slices.Collect(maps.Keys(m.parse(file))), isUsed) {
		return nil
	}
	err = m.edit(ctx, func(all marks) marks {
		for id := range all {
			if isUsed(id) {
				delete(all, id)
			}
		}
		return all
	})
	if err != nil {
		return fmt.Errorf("keep a blob from being pruned: %w", err)
	}
	return nil
}
