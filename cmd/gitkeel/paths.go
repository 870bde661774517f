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
// A relative path starts from the current directory if that is in the work tree
// and outside the git directory. Otherwise it starts from the top.
func treePath(repo *storage.Repository, typed string) (string, error) {
	path, top := filepath.Clean(typed), repo.WorkTree()
	wd, err := os.Getwd()
	if err == nil {
		wd, err = filepath.EvalSymlinks(wd)
	}
	if err != nil {
		return "", err
	}
	wdFromTop, _ := filepath.Rel(top, wd)
	switch {
	case top == "": // The repository is bare.
	case filepath.IsAbs(path):
		path, _ = filepath.Rel(top, path)
	case filepath.IsLocal(wdFromTop) && !strings.HasPrefix(wd, repo.Dir()):
		path = filepath.Join(wdFromTop, path)
	}
	if !filepath.IsLocal(path) {
		return "", fmt.Errorf("%q is outside the repository", typed)
	}
	if strings.HasSuffix(typed, "/") && path != "." {
		path += "/"
	}
	return filepath.ToSlash(path), nil
}

// quoter returns a function that formats a path as git prints it: a path with
// unusual bytes becomes a C string in double quotes.
func quoter(ctx context.Context, repo *storage.Repository) (func(string) string, error) {
	c, err := repo.Config(ctx)
	if err != nil {
		return nil, err
	}
	asciiOnly, err := c.Bool("core.quotePath", true)
	return func(path string) string {
		var quoted []byte
		for _, c := range []byte(path) {
			escape := strings.IndexByte("\a\b\t\n\v\f\r\"\\", c)
			switch {
			case escape >= 0:
				quoted = append(quoted, '\\', `abtnvfr"\`[escape])
			case c < ' ' || c == 0x7f || c > 0x7f && asciiOnly:
				quoted = fmt.Appendf(quoted, `\%03o`, c)
			default:
				quoted = append(quoted, c)
			}
		}
		if len(quoted) == len(path) {
			return path
		}
		return `"` + string(quoted) + `"`
	}, err
}
