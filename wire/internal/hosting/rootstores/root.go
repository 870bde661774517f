package rootstores

import (
	"crypto/rand"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/internal/diskspace"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// reserveSize is enough for the lock files and marks of gc and prune, and for a
// packed-refs of some thousand refs.
const reserveSize = 512 << 10

// CheckRoot fails with [ErrRefused] if an empty directory has taken the root's place
// since the start. That is what is left when its disk is unmounted, and a repository
// that was made there would be hidden once the disk is back.
func (s *Stores) CheckRoot() error {
	now, err := s.FS.Stat(s.Root)
	if err != nil {
		return err
	}
	if vfs.SameFile(*s.rootInfo.Load(), now) {
		return nil
	}
	empty, err := s.rootIsEmpty()
	if err != nil {
		return err
	}
	if empty {
		return fmt.Errorf("%w: %s is not the directory that the server started with, and is empty. Mount or restore it", ErrRefused, s.Root)
	}
	s.rootInfo.Store(&now) // The operator has put another root in its place.
	return nil
}

func (s *Stores) rootIsEmpty() (bool, error) {
	entries, err := s.FS.ReadDir(s.Root)
	if err != nil {
		return false, err
	}
	return !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" }), nil
}

// keepReserve makes the root's reserve, if it is gone and the disk has room to spare.
// Package storage removes it when gc, prune or a ref's deletion meets a full disk.
func (s *Stores) keepReserve() {
	path := filepath.Join(s.Root, storeid.RootFolder, storeid.ReserveFile)
	if _, err := s.FS.Stat(path); len(s.stores) == 0 || !vfs.Absent(err) {
		return
	}
	space, measured := diskspace.Of(s.FS, s.Root)
	if !measured || space.Free < 8*reserveSize {
		return
	}
	noise := make([]byte, reserveSize)
	_, _ = rand.Read(noise)                     // A file system may compress zeros away.
	_ = vfs.WriteFile(s.FS, path, noise, 0o666) // A read-only root needs no reserve.
}
