package vfs

import (
	"fmt"
	"io/fs"
	"syscall"
)

// FileID returns text that stays the same when a file or directory is renamed or the
// machine restarts, and differs for a copy. It is "" for a file in memory.
//
// Here it is the time of creation.
func FileID(info fs.FileInfo) string {
	data, ok := info.Sys().(*syscall.Win32FileAttributeData)
	if !ok {
		return ""
	}
	return fmt.Sprint(data.CreationTime.Nanoseconds())
}
