package vfs

import (
	"io/fs"
	"os"
	"runtime"
)

// Sharing says who may use new files and directories, whatever the umask, as
// git's core.sharedRepository does. The zero value leaves it to the umask.
type Sharing struct {
	Mode  fs.FileMode // The read and write bits to add.
	Exact bool        // All others are taken away.
}

// Share returns fsys with another Sharing. Only the real file system has one,
// and not on Windows.
func Share(fsys FS, s Sharing) FS {
	if w, ok := fsys.(Wrapper); ok {
		return w.Rewrap(Share(w.Unwrap(), s))
	}
	if _, real := fsys.(OS); real && runtime.GOOS != "windows" {
		return OS{s}
	}
	return fsys
}

// modeFor returns the shared mode of a file or directory, given the mode that it was
// created with. A read-only file stays read-only.
func (s Sharing) modeFor(created fs.FileMode) fs.FileMode {
	mode := s.Mode
	if created&0o200 == 0 {
		mode &^= 0o222
	}
	if !s.Exact {
		mode |= created.Perm()
	}
	if created.IsDir() {
		mode |= mode & 0o444 >> 2 // Whoever may read a directory may enter it.
		if mode&0o060 != 0 {
			mode |= fs.ModeSetgid // So that what is in it gets the same group.
		}
	}
	return mode
}

// applyToOpened shares a file that was opened with flag and perm, if that may
// have created it. It fails only for a file that is certainly new, since one that
// was there already may be another user's.
func (s Sharing) applyToOpened(f *os.File, flag int, perm fs.FileMode) error {
	private := perm&0o044 == 0 // Such a file stays private.
	if s.Mode == 0 || flag&os.O_CREATE == 0 || private {
		return nil
	}
	err := s.apply(f)
	if flag&os.O_EXCL == 0 {
		return nil
	}
	return err
}

// apply shares an open file or directory, if it is not shared already.
func (s Sharing) apply(f *os.File) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	mode := s.modeFor(info.Mode())
	if mode == info.Mode()&(fs.ModePerm|fs.ModeSetgid) {
		return nil
	}
	return f.Chmod(mode)
}
