package pebbledb

import (
	"io/fs"
	"os"
	"runtime"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// osFile is a real file as Pebble wants it. Pebble's own type for this can only
// be opened by path.
type osFile struct{ *os.File }

func (f *osFile) Stat() (vfs.FileInfo, error) { return asFileInfo(f.File.Stat()) }

// osDir is a real directory, opened to be synced.
type osDir struct{ *osFile }

func (d osDir) Sync() error {
	if runtime.GOOS == "windows" { // It cannot sync a directory.
		return nil
	}
	return d.File.Sync()
}

type fileInfo struct{ fs.FileInfo }

// DeviceID serves only Pebble's disk statistics, which are not used.
func (fileInfo) DeviceID() vfs.DeviceID { return vfs.DeviceID{} }

func asFileInfo(info fs.FileInfo, err error) (vfs.FileInfo, error) {
	if err != nil {
		return nil, err
	}
	return fileInfo{info}, nil
}
