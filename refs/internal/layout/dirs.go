package layout

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path/filepath"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/lockfile"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// LockTimeout is how long a store waits for a lock, unless told otherwise.
const LockTimeout = time.Second

// PrivatePrefixes are where a work tree's own refs are, besides HEAD.
func PrivatePrefixes() [3]string {
	return [...]string{"refs/bisect/", "refs/rewritten/", "refs/worktree/"}
}

// Roots yields the ids, other than zero, that own returns for the git directory
// of each work tree. It ends at the first error.
func Roots(fsys vfs.FS, commonDir string, own func(gitDir string) ([]object.ID, error)) iter.Seq2[object.ID, error] {
	return func(yield func(object.ID, error) bool) {
		linked, err := ReadDir(fsys, filepath.Join(commonDir, "worktrees"))
		if err != nil {
			yield(object.ID{}, err)
			return
		}
		dirs := []string{commonDir}
		for _, e := range linked {
			dirs = append(dirs, filepath.Join(commonDir, "worktrees", e.Name()))
		}
		for _, dir := range dirs {
			ids, err := own(dir)
			if err != nil {
				yield(object.ID{}, fmt.Errorf("%s: %w", dir, err))
				return
			}
			for _, id := range ids {
				if !id.IsZero() && !yield(id, nil) {
					return
				}
			}
		}
	}
}

// ReadDir is fsys.ReadDir, but takes an absent directory for an empty one.
func ReadDir(fsys vfs.FS, dir string) ([]fs.DirEntry, error) {
	entries, err := fsys.ReadDir(dir)
	if vfs.Absent(err) {
		return nil, nil
	}
	return entries, err
}

// CollectLocks removes the locks that dead processes left in a directory, and
// returns its other entries.
func CollectLocks(ctx context.Context, fsys vfs.FS, dir string) (others []fs.DirEntry, err error) {
	entries, err := ReadDir(fsys, dir)
	for _, e := range entries {
		if !strings.HasSuffix(e.Name(), lockfile.Suffix) {
			others = append(others, e)
			continue
		}
		err := lockfile.Collect(ctx, fsys, filepath.Join(dir, e.Name()))
		if err != nil && !errors.Is(err, lockfile.ErrLocked) {
			return nil, err
		}
	}
	return others, err
}
