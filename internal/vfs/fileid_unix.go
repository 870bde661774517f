//go:build unix

package vfs

import (
	"fmt"
	"io/fs"
	"syscall"
)

// osFileID returns the inode's number. The device's is left out, because it can
// change at each mount.
func osFileID(info fs.FileInfo) string {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return ""
	}
	return fmt.Sprint(stat.Ino)
}
