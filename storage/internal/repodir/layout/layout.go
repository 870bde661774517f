// Package layout finds the directories of a repository.
//
// A bare repository is a single git directory. A work tree has a ".git", which is
// either the git directory or a file that points to it. The git directory of a
// linked work tree holds little more than its HEAD and index. Its file
// "commondir" points to the main git directory, which has everything else.
package layout

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// ErrNotRepository means that there is no repository at a path.
var ErrNotRepository = errors.New("not a git repository")

// Layout holds absolute paths without symbolic links.
type Layout struct {
	GitDir    string // Has HEAD.
	CommonDir string // Has objects, refs and config. Not GitDir in a linked work tree.
	WorkTree  string // As the directories suggest; the config has the last word.
}

// Find returns the repository that path is, or is the work tree of.
func Find(fsys vfs.FS, path string) (Layout, error) {
	dir, err := fsys.RealPath(path)
	if vfs.Absent(err) {
		return Layout{}, fmt.Errorf("%s: %w", path, ErrNotRepository)
	}
	if err != nil {
		return Layout{}, err
	}
	gitDir, err := resolveDotGit(fsys, dir)
	if vfs.Absent(err) {
		return At(fsys, dir)
	}
	if err != nil {
		return Layout{}, err
	}
	l, err := At(fsys, gitDir)
	if errors.Is(err, ErrNotRepository) {
		return At(fsys, dir)
	}
	l.WorkTree = dir
	return l, err
}

// resolveDotGit returns the directory that the ".git" in dir is or points to.
func resolveDotGit(fsys vfs.FS, dir string) (string, error) {
	dotGit := filepath.Join(dir, ".git")
	info, err := fsys.Stat(dotGit)
	if err != nil {
		return "", err
	}
	if info.IsDir() {
		return fsys.RealPath(dotGit)
	}
	gitDir, err := follow(fsys, dotGit, "gitdir: ")
	if err != nil {
		// The cause is not wrapped, so that this does not pass for an absent file.
		return "", fmt.Errorf("%s: broken .git file: %v", dir, err)
	}
	return gitDir, nil
}

// At returns the repository whose git directory is dir.
func At(fsys vfs.FS, dir string) (Layout, error) {
	l := Layout{GitDir: dir, CommonDir: dir}
	common, err := follow(fsys, filepath.Join(dir, "commondir"), "")
	switch {
	case err == nil:
		l.CommonDir = common
		if dotGit, err := follow(fsys, filepath.Join(dir, "gitdir"), ""); err == nil {
			l.WorkTree = filepath.Dir(dotGit)
		}
	case !vfs.Absent(err):
		return Layout{}, err
	case filepath.Base(dir) == ".git":
		l.WorkTree = filepath.Dir(dir)
	}
	for _, part := range []struct {
		stat func(string) (fs.FileInfo, error)
		path string
		dir  bool
	}{
		{fsys.Lstat, filepath.Join(dir, "HEAD"), false},
		{fsys.Stat, filepath.Join(l.CommonDir, "objects"), true},
		{fsys.Stat, filepath.Join(l.CommonDir, "refs"), true},
	} {
		info, err := part.stat(part.path)
		if vfs.Absent(err) || err == nil && info.IsDir() != part.dir {
			return Layout{}, fmt.Errorf("%s: %w", dir, ErrNotRepository)
		}
		if err != nil {
			return Layout{}, err
		}
	}
	return l, nil
}

// follow reads a file that holds a prefix and a path relative to itself.
func follow(fsys vfs.FS, file, prefix string) (string, error) {
	data, err := vfs.ReadFile(fsys, file)
	if err != nil {
		return "", err
	}
	path, ok := strings.CutPrefix(strings.TrimRight(string(data), "\r\n"), prefix)
	if !ok || path == "" {
		return "", fmt.Errorf("%s does not hold %q and a path", file, prefix)
	}
	if !filepath.IsAbs(path) {
		path = filepath.Dir(file) + string(filepath.Separator) + path
	}
	return fsys.RealPath(path)
}

// All returns the repository's main git directory and then each linked work tree's.
func (l Layout) All(fsys vfs.FS) ([]string, error) {
	dirs, parent := []string{l.CommonDir}, filepath.Join(l.CommonDir, "worktrees")
	entries, err := fsys.ReadDir(parent)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	for _, e := range entries {
		dir := filepath.Join(parent, e.Name())
		info, err := fsys.Stat(dir) // The entry may be a link.
		if err != nil && !vfs.Absent(err) {
			return nil, err
		}
		if err == nil && info.IsDir() {
			dirs = append(dirs, dir)
		}
	}
	return dirs, nil
}

// Home returns a directory that is the same from every work tree: the one that
// holds ".git", or else the main git directory.
func (l Layout) Home() string {
	if filepath.Base(l.CommonDir) == ".git" {
		return filepath.Dir(l.CommonDir)
	}
	return l.CommonDir
}

// Owned reports whether the current user owns everything that could name a
// command to run.
func (l Layout) Owned(fsys vfs.FS) bool {
	for _, path := range []string{l.GitDir, l.CommonDir, l.WorkTree, l.Home(), filepath.Join(l.CommonDir, "config")} {
		if path == "" {
			continue
		}
		if info, err := fsys.Stat(path); err == nil && !owned(path, info) || err != nil && !vfs.Absent(err) {
			return false
		}
	}
	return true
}
