package vfs

import (
	"fmt"
	"io/fs"
	"syscall"
)

// osFileID returns the time of creation, which a rename keeps and a copy does not.
func osFileID(info fs.FileInfo) string {
	data, ok := info.Sys().(*syscall.Win32FileAttributeData)
	if !ok {
		return ""
	}
	return fmt.Sprint(data.CreationTime.Nanoseconds())
}
