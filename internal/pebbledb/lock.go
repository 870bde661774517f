package pebbledb

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// ErrLocked means that the database is open elsewhere.
var ErrLocked = errors.New("a Pebble database can be open in only one place")

// ownerFile describes the process that last took the lock, for error messages
// alone. It is not the lock file, because a process that so much as reads that
// file loses its own lock.
const ownerFile = "OWNER"

func lock(fsys vfs.FS, dir string) (*pebble.Lock, error) {
	name := fsys.PathJoin(dir, ownerFile)
	held, err := pebble.LockDirectory(dir, fsys)
	if _, unopened := errors.AsType[*fs.PathError](err); unopened {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("in use by %s: %w (%w)", readOwner(fsys, name), ErrLocked, err)
	}
	if f, err := fsys.Create(name, vfs.WriteCategoryUnspecified); err == nil {
		host, _ := os.Hostname()
		program, _ := os.Executable()
		_, _ = fmt.Fprintf(f, "process %d (%s) on %s", os.Getpid(), filepath.Base(program), host)
		_ = f.Close()
	}
	return held, nil
}

func readOwner(fsys vfs.FS, name string) string {
	if f, err := fsys.Open(name); err == nil {
		defer f.Close()
		if text, _ := io.ReadAll(io.LimitReader(f, 512)); len(text) > 0 {
			return string(text)
		}
	}
	return "another process"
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
	f, err := fsys.OpenDir(parent)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
