package pebbledb

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
)

// snapshot returns the names and contents of a closed database's files.
func snapshot(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	files := map[string]string{}
	for _, e := range entries {
		if e.Name() == reserveFile || e.IsDir() {
			files[e.Name()] = ""
			continue
		}
		content, err := os.ReadFile(filepath.Join(dir, e.Name()))
		check(t, err)
		files[e.Name()] = string(content)
	}
	return files
}

// moveFiles moves a directory's files, and leaves the directory where it is.
func moveFiles(from, to string) error {
	entries, err := os.ReadDir(from)
	err = errors.Join(err, os.MkdirAll(to, 0o777))
	for _, e := range entries {
		err = errors.Join(err, os.Rename(filepath.Join(from, e.Name()), filepath.Join(to, e.Name())))
	}
	return err
}

func TestReplacedDirectoryIsLeftAlone(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not move a directory that is in use")
	}
	for _, c := range []struct {
		name         string
		move         func(from, to string) error
		holdsAnother bool
	}{
		{"by another database", os.Rename, true},
		{"by an empty directory", os.Rename, false},
		{"file by file", moveFiles, true},
		{"emptied", moveFiles, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			base := t.TempDir()
			dir, other, aside := filepath.Join(base, "db"), filepath.Join(base, "other"), filepath.Join(base, "aside")
			check(t, os.Mkdir(other, 0o777))
			if c.holdsAnother {
				db := open(t, nil, other)
				check(t, errors.Join(set(db, "theirs"), db.Close()))
			}
			want := snapshot(t, other)
			db := open(t, nil, dir)
			check(t, set(db, "ours"))

			// The swap happens within a call, where Pebble goes on to make and remove files.
			err := db.Write(func(p *pebble.DB) error {
				check(t, errors.Join(c.move(dir, aside), c.move(other, dir)))
				return p.Flush()
			})
			_, tableErr := db.NewTable()
			errs := []error{err, tableErr, get(db, "ours"), get(db, "theirs"), set(db, "lost"), remove(db, "ours")}
			db.mu.Lock()
			_ = db.endSession() // The next call has to recover.
			db.mu.Unlock()
			for i, err := range append(errs, get(db, "ours"), set(db, "lost")) {
				if !errors.Is(err, errReplaced) || errors.Is(err, fs.ErrNotExist) {
					t.Errorf("call %d: %v", i, err)
				}
			}
			if !maps.Equal(snapshot(t, dir), want) {
				t.Error("the other directory was changed")
			}

			check(t, errors.Join(c.move(dir, other), c.move(aside, dir)))
			check(t, errors.Join(get(db, "ours"), set(db, "new"), db.Close()))
			check(t, get(open(t, nil, dir), "new"))
		})
	}
}

func removeMatching(t *testing.T, dir string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		names, err := filepath.Glob(filepath.Join(dir, pattern))
		check(t, err)
		for _, name := range names {
			check(t, os.Remove(name))
		}
	}
}

func TestRecoveryMakesNoNewDatabase(t *testing.T) {
	dir := t.TempDir()
	db := open(t, nil, dir)
	db.mu.Lock()
	check(t, db.endSession())
	db.mu.Unlock()
	removeMatching(t, dir, "MANIFEST-*", "marker.*", "OPTIONS-*", "*.log")
	if err := set(db, "a"); !errors.Is(err, pebble.ErrDBDoesNotExist) {
		t.Error(err)
	}
}

func TestLostManifestIsRefused(t *testing.T) {
	for name, lost := range map[string][]string{
		"manifest":        {"MANIFEST-*"},
		"marker":          {"marker.manifest.*"},
		"all but tables":  {"MANIFEST-*", "marker.*", "OPTIONS-*", "*.log"},
		"all but the log": {"MANIFEST-*", "marker.*", "OPTIONS-*", "*.sst"},
		"all but records": {"MANIFEST-*", "marker.*", "OPTIONS-*", "*.log", "*.sst"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			db := open(t, nil, dir)
			check(t, errors.Join(set(db, "a"), db.Write((*pebble.DB).Flush), db.Close()))
			removeMatching(t, dir, lost...)
			if name == "all but records" {
				check(t, os.Mkdir(filepath.Join(dir, recordsFolder), 0o777))
			}
			want := snapshot(t, dir)
			_, err := Open(t.Context(), dir, nil)
			if err == nil || !strings.Contains(err.Error(), "is lost") || errors.Is(err, fs.ErrNotExist) {
				t.Errorf("Open: %v", err)
			}
			if !maps.Equal(snapshot(t, dir), want) {
				t.Error("the directory was changed")
			}
		})
	}
}
