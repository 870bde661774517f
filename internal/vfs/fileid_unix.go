//go:build unix

package vfs

import (
	"fmt"
	"io/fs"
	"syscall"
)

// FileID returns text that stays the same when a file or directory is renamed or the
// machine restarts, and differs for a copy. It is "" for a file in memory.
//
// Here it is the inode's number. The device's is left out, because it can change at
// each mount.
func FileID(info fs.FileInfo) string {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return ""
	}
	return fmt.Sprint(stat.Ino)
}
