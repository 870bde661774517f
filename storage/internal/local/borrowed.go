package local

import (
	"log/slog"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Alternates returns the objects directories that dir borrows from, directly or
// not. It opens no pack.
func Alternates(fsys vfs.FS, dir string) ([]string, error) {
	s := &Store{fs: fsys, Options: Options{Logger: slog.New(slog.DiscardHandler)}}
	dirs, err := s.alternates([]string{dir}, dir, 1)
	return dirs[1:], err
}
