package refs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/refs/internal/layout"
)

// Two rules keep the refs d and d/e from being created at the same time, even
// if neither gets a loose file:
//
//   - The directory d, which the lock of d/e needs, is made under the lock of d.
//   - Whoever writes the ref d first removes that directory, which takes waiting
//     for the locks in it.

// maxDirRaces bounds how often a directory may be pruned by others between our
// making it and putting a file in it.
const maxDirRaces = 64

// refLocks holds the locks of some refs.
type refLocks struct {
	*Files
	set  *lockfile.Set
	dirs dirSet // Those that may be empty once the locks are gone.
}

func (s *Files) newLocks() *refLocks {
	return &refLocks{Files: s, set: lockfile.NewSet(s.fsys), dirs: dirSet{}}
}

func (l *refLocks) add(ctx context.Context, name string) (err error) {
	root, path := l.root(name), l.path(name)
	l.dirs.addParents(root, name)
	if held, err := l.holdsUnderOtherSpelling(path); held || err != nil {
		return refusal(name, err)
	}
	for range maxDirRaces {
		err = l.set.Add(ctx, path, l.wait)
		if !vfs.Absent(err) {
			break
		}
		err = l.makeDirs(ctx, root, name)
		if err != nil && !vfs.Absent(err) {
			break
		}
		err = fmt.Errorf("%w: its directory keeps being removed", ErrLocked)
	}
	return refusal(name, err)
}

// refusal turns an error in locking into an *UpdateError if the cause lies with that
// one ref. It returns any other error, such as one of I/O, as it is.
func refusal(name string, err error) error {
	if errors.Is(err, ErrLocked) || errors.Is(err, ErrNameConflict) {
		return &UpdateError{Name: name, Err: err}
	}
	if noFile(err) {
		return refuse(name, ErrInvalidName, "too long for the file system")
	}
	return err
}

// makeDirs makes the directories above a ref.
func (l *refLocks) makeDirs(ctx context.Context, root, name string) error {
	_, err := l.fsys.Stat(root)
	if vfs.Absent(err) {
		return fmt.Errorf("the git directory %s is gone", root)
	}
	if err != nil {
		return err
	}
	if err := vfs.MkdirAll(l.fsys, filepath.Join(root, "refs")); err != nil {
		return err
	}
	for _, dir := range slices.Backward(slices.Collect(layout.Parents(name))) {
		path := filepath.Join(root, dir)
		info, err := l.fsys.Stat(path)
		if err == nil && !info.IsDir() {
			return fmt.Errorf("%w: %s exists", ErrNameConflict, dir)
		}
		if vfs.Absent(err) {
			err = l.makeDir(ctx, path)
		}
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

func (l *refLocks) makeDir(ctx context.Context, path string) error {
	held, err := l.holdsUnderOtherSpelling(path)
	if err != nil {
		return err
	}
	if held {
		return l.fsys.Mkdir(path, 0o777)
	}
	lock, err := lockfile.Acquire(ctx, l.fsys, path, l.wait)
	if err != nil {
		return err
	}
	defer lock.Release()
	return l.fsys.Mkdir(path, 0o777)
}

// clearPath removes the directory, if there is one, at the path of a locked ref.
func (l *refLocks) clearPath(ctx context.Context, name string) error {
	info, err := l.fsys.Lstat(l.path(name))
	if vfs.Absent(err) || err == nil && !info.IsDir() {
		return nil
	}
	if err != nil {
		return err
	}
	if differs, err := l.newSpelling().differs(l.root(name), name); differs || err != nil {
		return err // The directory belongs to other refs, and this one will be packed.
	}
	return refusal(name, lockfile.Retry(ctx, l.wait, func() error { return l.removeTree(ctx, l.root(name), name) }))
}

// removeTree removes a directory that has nothing below it but directories and
// litter.
func (l *refLocks) removeTree(ctx context.Context, root, dir string) error {
	path := filepath.Join(root, dir)
	entries, err := layout.ReadDir(l.fsys, path)
	if err != nil {
		return err
	}
	for _, e := range entries {
		name := dir + "/" + e.Name()
		switch {
		case e.IsDir():
			err = l.removeTree(ctx, root, name)
		case strings.HasSuffix(name, lockfile.Suffix):
			err = lockfile.Collect(ctx, l.fsys, filepath.Join(root, name))
		default:
			err = fmt.Errorf("%w: %s exists", ErrNameConflict, name)
		}
		if err != nil {
			return err
		}
	}
	err = removeDir(l.fsys, path)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w", path, ErrLocked) // It is no longer empty.
	}
	if vfs.Absent(err) {
		return nil
	}
	return err
}

// release gives up the locks, and removes the directories that this empties.
func (l *refLocks) release() {
	l.set.Release()
	l.dirs.prune(l.fsys)
}

// removeDir removes an empty directory. The final separator spares a ref that
// has just taken its place.
func removeDir(fsys vfs.FS, path string) error {
	return fsys.Remove(path + string(filepath.Separator))
}

// dirSet is a set of directories by path. The value says whether to remove an empty one.
type dirSet map[string]bool

// addParents adds the directories between root and a ref.
func (d dirSet) addParents(root, name string) {
	for dir := range layout.Parents(name) {
		path := filepath.Join(root, dir)
		if _, ok := d[path]; ok {
			return
		}
		d[path] = prunable(dir)
	}
	if strings.HasPrefix(name, "refs/") {
		root = filepath.Join(root, "refs")
	}
	d[root] = false
}

func prunable(dir string) bool { return dir != "refs" && dir != "refs/heads" && dir != "refs/tags" }

func (d dirSet) deepestFirst() []string {
	paths := slices.Sorted(maps.Keys(d))
	slices.Reverse(paths)
	return paths
}

// prune removes the empty directories, and forgets them.
func (d dirSet) prune(fsys vfs.FS) {
	for _, path := range d.deepestFirst() {
		if d[path] && removeDir(fsys, path) == nil {
			delete(d, path)
		}
	}
}

// sync makes the entries of each directory durable. Another writer may have made one
// of them without a sync, or may remove one now. Its parent is synced after it,
// which covers both cases.
func (d dirSet) sync(fsys vfs.FS) error {
	for _, path := range d.deepestFirst() {
		if err := fsys.SyncDir(path); err != nil && !vfs.Absent(err) {
			return err
		}
	}
	return nil
}
