package storage

import (
	"io/fs"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// fileVersions says, by path, which version of each file was read. A nil entry is
// for a file that was absent.
type fileVersions map[string]fs.FileInfo

// areCurrent reports whether all the files are still as they were read.
func (v fileVersions) areCurrent(fsys vfs.FS) bool {
	for path, then := range v {
		now, err := fsys.Stat(path)
		if vfs.Absent(err) {
			now = nil
		} else if err != nil {
			return false
		}
		if !vfs.Unchanged(then, now) {
			return false
		}
	}
	return true
}

// versionNotingFS notes which version of each file is opened through it.
type versionNotingFS struct {
	vfs.FS
	versions fileVersions
}

func (n versionNotingFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	n.versions[name] = nil
	f, err := n.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	n.versions[name], _ = f.Stat() // If that fails, the file counts as changed.
	return f, nil
}
