package lockfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// takeoverName is an empty file that exists while a dead lock in its directory is
// being removed on NFS. It is no ref's lock, since no ref has a '~'.
const takeoverName = "tmp_~takeover" + Suffix

// removeDeadOnNFS removes the lock file f, which is open at name, if it is dead.
//
// NFS grants an exclusive advisory lock only on a file that is open for writing,
// and our lock files are read-only. A shared lock proves just as well that the
// owner is gone. But two processes could get it at once, and the slower one would
// then remove the next owner's file. So they take turns.
func removeDeadOnNFS(fsys vfs.FS, f vfs.File, name string) error {
	// Asking first spares the directory any change while the owner is alive.
	if err := claim(fsys, f, name, false); err != nil {
		return err
	}
	return duringTakeover(fsys, filepath.Join(filepath.Dir(name), takeoverName), func() error {
		if err := claim(fsys, f, name, false); err != nil {
			return err
		}
		return fsys.Remove(name)
	})
}

// duringTakeover runs fn while it holds the takeover file at path, and then
// removes that file. If someone else holds it, the error matches [ErrLocked].
func duringTakeover(fsys vfs.FS, path string, fn func() error) error {
	turn, err := fsys.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: %w", ErrLocked, err)
	}
	if err != nil {
		return err
	}
	defer turn.Close()
	err = claim(fsys, turn, path, true)
	if vfs.Absent(err) { // Its last holder has just removed it.
		return fmt.Errorf("%s: %w", path, errHolderAlive)
	}
	if err != nil {
		return err
	}
	return errors.Join(fn(), fsys.Remove(path))
}
