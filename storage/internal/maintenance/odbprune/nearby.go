package odbprune

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/layout"
)

// Search finds the repositories near some others. A store keeps a list of its users,
// but a repository that was copied with cp is not on it until the copy uses the ODB.
// So pruning also looks where such a copy is likely to be.
type Search struct {
	fs       vfs.FS
	searched map[string]bool
}

// NewSearch returns a Search that has looked nowhere yet.
func NewSearch(fsys vfs.FS) *Search { return &Search{fs: fsys, searched: map[string]bool{}} }

// Near returns the repositories in the folder that holds home. If a server's root
// is above home, it returns all below that root instead. It does not search a
// folder that an earlier call has searched.
func (s *Search) Near(home string) ([]layout.Layout, error) {
	rootFolder, err := storeid.FindRootFolder(s.fs, home)
	if err != nil {
		return nil, err
	}
	if rootFolder == "" {
		return s.below(filepath.Dir(home), false)
	}
	return s.below(filepath.Dir(rootFolder), true)
}

// below returns the repositories in dir. If recursive is set, it also searches the
// folders in dir that are not repositories.
func (s *Search) below(dir string, recursive bool) ([]layout.Layout, error) {
	if s.searched[dir] {
		return nil, nil
	}
	s.searched[dir] = true
	entries, err := s.fs.ReadDir(dir)
	if err != nil && !outOfReach(err) {
		return nil, err
	}
	var found []layout.Layout
	for _, entry := range entries {
		if entry.Type().IsRegular() {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		l, err := layout.Find(s.fs, path)
		if err == nil {
			found = append(found, l)
			continue
		}
		if _, diskFailed := errors.AsType[*fs.PathError](err); diskFailed && !outOfReach(err) {
			return nil, err
		}
		if recursive && entry.IsDir() {
			deeper, err := s.below(path, true)
			if err != nil {
				return nil, err
			}
			found = append(found, deeper...)
		}
	}
	return found, nil
}

// outOfReach reports whether an error means that a path is absent or another user's.
func outOfReach(err error) bool { return vfs.Absent(err) || errors.Is(err, fs.ErrPermission) }
