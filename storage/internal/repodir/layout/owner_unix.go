//go:build unix

package layout

import (
	"io/fs"
	"os"
	"syscall"
)

func owned(_ string, info fs.FileInfo) bool {
	stat, onDisk := info.Sys().(*syscall.Stat_t)
	return !onDisk || int(stat.Uid) == os.Geteuid()
}
