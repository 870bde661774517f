// Package reftabledir lays out the files of an empty reftable store. It is apart
// from package reftable so that package storage can do that on any file system.
package reftabledir

import (
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// The folder of the tables in a git directory, and the file in it that lists them.
const (
	Dir  = "reftable"
	List = "tables.list"
)

// Init is reftable.Init.
func Init(fsys vfs.FS, gitDir string) error {
	for _, file := range [...]struct{ name, content string }{
		{Dir + "/" + List, ""},
		{"refs/heads", "this repository uses the reftable format\n"},
		{"HEAD", "ref: refs/heads/.invalid\n"},
	} {
		if err := createIfAbsent(fsys, filepath.Join(gitDir, file.name), file.content); err != nil {
			return err
		}
	}
	return nil
}

func createIfAbsent(fsys vfs.FS, path, content string) error {
	if err := vfs.MkdirAll(fsys, filepath.Dir(path)); err != nil {
		return err
	}
	if _, err := fsys.Lstat(path); !vfs.Absent(err) {
		return err
	}
	return vfs.WriteFile(fsys, path, []byte(content), 0o666)
}
