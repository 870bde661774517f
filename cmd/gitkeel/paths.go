package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/storage"
)

// treePath turns a path that the user typed into one from the top of the tree.
func treePath(repo *storage.Repository, typed string) (string, error) {
	path, top := filepath.Clean(typed), repo.WorkTree()
	wd, err := os.Getwd()
	if err == nil {
		wd, err = filepath.EvalSymlinks(wd)
	}
	if err != nil {
		return "", err
	}
	if below, _ := filepath.Rel(top, wd); top != "" && filepath.IsAbs(path) {
		path, _ = filepath.Rel(top, path)
	} else if top != "" && filepath.IsLocal(below) && !strings.HasPrefix(wd, repo.Dir()) {
		path = filepath.Join(below, path)
	}
	if !filepath.IsLocal(path) {
		return "", fmt.Errorf("%q is outside the repository", typed)
	} else if strings.HasSuffix(typed, "/") && path != "." {
		path += "/"
	}
	return filepath.ToSlash(path), nil
}

// quoter returns the function that prints paths as git does, which quotes
// those with unusual bytes in C's way.
func quoter(ctx context.Context, repo *storage.Repository) (func(string) string, error) {
	c, err := repo.Config(ctx)
	if err != nil {
		return nil, err
	}
	asciiOnly, err := c.Bool("core.quotePath", true)
	return func(path string) string {
		var quoted []byte
		for _, c := range []byte(path) {
			if i := strings.IndexByte("\a\b\t\n\v\f\r\"\\", c); i >= 0 {
				quoted = append(quoted, '\\', `abtnvfr"\`[i])
			} else if c < ' ' || c == 0x7f || c > 0x7f && asciiOnly {
				quoted = fmt.Appendf(quoted, `\%03o`, c)
			} else {
				quoted = append(quoted, c)
			}
		}
		if len(quoted) == len(path) {
			return path
		}
		return `"` + string(quoted) + `"`
	}, err
}
