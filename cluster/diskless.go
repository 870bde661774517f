package cluster

import (
	"io/fs"
	"os"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// disklessFS stands in for a disk that is too full for a repository's work
// directory. It has the empty directories in memory, which is all that a read
// needs. Creating a file fails as it would on the disk, so no push lands in memory.
type disklessFS struct {
	vfs.FS
	full error
}

func newDisklessFS(dirs []string, full error) (vfs.FS, error) {
	mem := vfs.NewMem()
	for _, dir := range dirs {
		if err := vfs.MkdirAll(mem, dir); err != nil {
			return nil, err
		}
	}
	return disklessFS{mem, full}, nil
}

func (d disklessFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	if flag&os.O_CREATE != 0 {
		return nil, d.full
	}
	return d.FS.OpenFile(name, flag, perm)
}
