package pebbledb

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// ErrLocked means that the database is open elsewhere.
var ErrLocked = errors.New("a Pebble database can be open in only one place")

const (
	// lockFile is the file that Pebble locks.
	lockFile = "LOCK"

	// ownerFile describes the process that last took the lock, for error messages
	// alone. It is not the lock file, because a process that so much as reads that
	// file loses its own lock.
	ownerFile = "OWNER"

	// recordsFolder is where an ODB keeps plain files about its database.
	recordsFolder = "records"
)

// A directory is a database's directory, locked by this process.
type directory struct {
	dir    string
	fs     vfs.FS
	pinned *pinnedFS // The same as fs, or nil if a test gave the file system.
	lock   *pebble.Lock
}

// lockDirectory creates dir if it is missing, and locks it.
func lockDirectory(fsys vfs.FS, dir string) (*directory, error) {
	if err := mkdirAll(fsys, dir); err != nil {
		return nil, err
	}
	d := &directory{dir: dir, fs: fsys}
	if fsys == vfs.Default {
		pinned, err := pin(dir)
		if err != nil {
			return nil, err
		}
		d.dir, d.fs, d.pinned = pinned.dir, pinned, pinned
	}
	lock, err := pebble.LockDirectory(d.dir, d.fs)
	if err != nil {
		err = d.explainLockError(err)
		return nil, errors.Join(err, d.unlock())
	}
	d.lock = lock
	d.writeOwner()
	return d, nil
}

func (d *directory) explainLockError(err error) error {
	_, notOpened := errors.AsType[*fs.PathError](err)
	if notOpened || errors.Is(err, errReplaced) {
		return err
	}
	return fmt.Errorf("in use by %s: %w (%w)", d.readOwner(), ErrLocked, err)
}

func (d *directory) unlock() error {
	var err error
	if d.lock != nil {
		err = d.lock.Close()
	}
	if d.pinned != nil {
		err = errors.Join(err, d.pinned.root.Close())
	}
	return err
}

// path returns the full name of a file in the directory.
func (d *directory) path(name string) string { return d.fs.PathJoin(d.dir, name) }

// checkInPlace fails if the directory's path leads somewhere else.
func (d *directory) checkInPlace() error {
	if d.pinned == nil {
		return nil
	}
	return d.pinned.checkInPlace()
}

// holdsDatabase reports whether the directory has a database. It fails if there
// are only the remains of one, which Pebble would delete as it made a new one.
func (d *directory) holdsDatabase() (bool, error) {
	found, err := pebble.Peek(d.dir, d.fs)
	if err != nil {
		return false, err
	}
	names, err := d.fs.List(d.dir)
	if err != nil {
		return false, err
	}
	var remains string
	for _, name := range names {
		if found.Exists && name == d.fs.PathBase(found.ManifestFilename) {
			return true, nil
		}
		if followsManifest(name) {
			remains = name
		}
	}
	if found.Exists || remains != "" {
		return false, fmt.Errorf("its manifest or the manifest's marker is lost, though it holds files of a database (%s): "+
			"restore the directory from a backup, or move it away to start an empty database", remains)
	}
	// The caller makes a database, which must not vanish with its directory's name.
	return false, syncDir(d.parentFS(), d.fs.PathDir(d.dir))
}

// parentFS returns a file system that reaches beyond the directory.
func (d *directory) parentFS() vfs.FS {
	if d.pinned != nil {
		return d.pinned.FS
	}
	return d.fs
}

// followsManifest reports whether a file is of a kind that is made only once a
// database has a manifest.
func followsManifest(name string) bool {
	switch filepath.Ext(name) {
	case ".sst", ".blob":
		return true
	case ".log":
		return strings.Trim(name, "0123456789") == ".log"
	}
	return name == recordsFolder || strings.HasPrefix(name, "OPTIONS-")
}

func (d *directory) writeOwner() {
	f, err := d.fs.Create(d.path(ownerFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return
	}
	host, _ := os.Hostname()
	program, _ := os.Executable()
	_, _ = fmt.Fprintf(f, "process %d (%s) on %s", os.Getpid(), filepath.Base(program), host)
	_ = f.Close()
}

func (d *directory) readOwner() string {
	const unknown = "another process"
	f, err := d.fs.Open(d.path(ownerFile))
	if err != nil {
		return unknown
	}
	defer f.Close()
	text, _ := io.ReadAll(io.LimitReader(f, 512))
	if len(text) == 0 {
		return unknown
	}
	return string(text)
}

// mkdirAll creates a directory and its parents, durably.
func mkdirAll(fsys vfs.FS, dir string) error {
	dir = filepath.Clean(dir)
	parent := fsys.PathDir(dir)
	if _, err := fsys.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := mkdirAll(fsys, parent); err != nil {
		return err
	}
	if err := fsys.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	return syncDir(fsys, parent)
}

func syncDir(fsys vfs.FS, dir string) error {
	f, err := fsys.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
