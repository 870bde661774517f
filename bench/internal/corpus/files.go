package corpus

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Cached returns the path of name in dir. If nothing is there, it calls build to
// make a file or directory at a temporary path, and renames the result.
func Cached(dir, name string, build func(path string) error) (string, error) {
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return path, err
	}
	temp := filepath.Join(dir, "tmp_"+name)
	if err := errors.Join(os.MkdirAll(dir, 0o777), os.RemoveAll(temp)); err != nil {
		return "", err
	}
	if err := build(temp); err != nil {
		return "", errors.Join(err, os.RemoveAll(temp))
	}
	return path, os.Rename(temp, path)
}

// Copy copies a repository. It links packs and their indexes, which no one
// changes in place.
func Copy(from, to string) error {
	return fs.WalkDir(os.DirFS(from), ".", func(name string, d fs.DirEntry, err error) error {
		source, target := filepath.Join(from, name), filepath.Join(to, name)
		switch {
		case err != nil:
			return err
		case d.IsDir():
			return os.MkdirAll(target, 0o777)
		case filepath.Base(filepath.Dir(name)) == "pack":
			return os.Link(source, target)
		}
		data, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		return os.WriteFile(target, data, 0o666)
	})
}

// Warm reads a repository's objects into the page cache.
func Warm(repo string) error {
	return filepath.WalkDir(filepath.Join(repo, "objects"), func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		return WarmFile(path)
	})
}

// WarmFile reads a file into the page cache.
func WarmFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, f)
	return errors.Join(err, f.Close())
}

// Packs returns the paths of the packs in a directory.
func Packs(dir string) []string {
	packs, _ := fs.Glob(os.DirFS(dir), "*.pack") // The pattern is valid.
	for i, name := range packs {
		packs[i] = filepath.Join(dir, name)
	}
	return packs
}
