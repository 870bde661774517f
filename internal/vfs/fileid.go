package vfs

import (
	"fmt"
	"io/fs"
)

// FileID returns text that stays the same when a file or directory is renamed or
// the machine restarts, and differs for a copy. It is "" if the system has none.
func FileID(info fs.FileInfo) string {
	if n, ok := info.Sys().(*node); ok {
		return fmt.Sprintf("%p", n)
	}
	return osFileID(info)
}
