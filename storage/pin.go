package storage

import "github.com/gitkeel/gitkeel/internal/vfs"

// pin ties the repository's file system to the directories that are at its paths
// now, so that nothing is ever changed in a directory that takes their place. It
// costs one descriptor, or two in a linked work tree.
//
// A hosted repository needs no pin, because its directory holds only scratch files.
func (s *shared) pin() error {
	if s.host != nil {
		return nil
	}
	pinned, err := vfs.Pin(s.fs, s.layout.GitDir, s.layout.CommonDir)
	if err != nil {
		return err
	}
	s.fs, s.pinned = pinned.Beneath(s.fs), pinned
	return nil
}

func (s *shared) unpin() {
	if s.pinned != nil {
		s.pinned.Close()
	}
}

// checkInPlace fails with [ErrMoved] if the repository's paths lead to other
// directories than it opened. The file system checks that for every change inside
// them. Call this before what was read there decides a change outside, as in an ODB.
func (s *shared) checkInPlace() error {
	if s.pinned == nil {
		return nil
	}
	return s.pinned.Check()
}
