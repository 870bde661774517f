package pack

import "github.com/gitkeel/gitkeel/internal/vfs"

// tempDir is where content too large for memory goes.
type tempDir struct {
	fsys vfs.FS
	path string
}
