package pack

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Staged is a complete pack and its indexes, in a private directory and not
// yet synced. [Open] can read it there, through [OpenDir]. It is not safe for
// concurrent use.
type Staged struct {
	Name     string    // "pack-" and the checksum. Publish uses whatever name is here.
	Checksum object.ID // The hash that ends the pack.
	Objects  int
	Size     int64 // Of the pack file.

	fsys  vfs.FS
	paths []string // The index is last.
}

// stage closes a finished temporary pack file of the given size, names it, and
// writes its index beside it. If it fails, it leaves nothing.
func stage(fsys vfs.FS, file vfs.File, size int64, checksum object.ID, l *listing, withRev bool) (*Staged, error) {
	s := &Staged{Name: "pack-" + checksum.String(), Checksum: checksum, Objects: len(l.entries), Size: size, fsys: fsys}
	dir := filepath.Dir(file.Name())
	// keep closes a temporary file and gives it its staged name, unless writing it
	// has failed with err. Either way it records the path, for Discard.
	keep := func(f vfs.File, ext string, err error) error {
		path := filepath.Join(dir, s.Name+ext)
		if err = errors.Join(err, f.Close()); err == nil {
			err = fsys.Rename(f.Name(), path)
		}
		if err != nil {
			path = f.Name()
		}
		s.paths = append(s.paths, path)
		return err
	}
	write := func(ext string, content func(io.Writer, object.ID) error) error {
		f, err := createTemp(fsys, dir, "tmp_"+ext[1:]+"_")
		if err != nil {
			return err
		}
		return keep(f, ext, content(f, checksum))
	}
	err := keep(file, ".pack", nil)
	if err == nil && withRev {
		err = write(".rev", l.writeRev)
	}
	if err == nil {
		err = write(".idx", l.writeIndex)
	}
	if err != nil {
		s.Discard()
		return nil, err
	}
	return s, nil
}

// Publish moves the pack into a store, durably. Any extra files, such as
// Name+".keep", are placed first, because "git repack" may delete a pack file
// that it has seen without one. The index is placed last, and makes the pack
// visible. Whatever the outcome, the staged files are gone afterwards.
func (s *Staged) Publish(ctx context.Context, to Store, extra ...Upload) error {
	if len(s.paths) == 0 {
		return errors.New(s.Name + " is no longer staged")
	}
	if d, ok := to.(*Dir); ok && d.is(s.fsys, filepath.Dir(s.paths[0])) {
		defer func() { s.paths = nil }() // Discarding them would undo the publishing.
	} else {
		defer s.Discard()
	}
	files := slices.Clone(extra)
	for _, path := range s.paths {
		f, err := vfs.Open(s.fsys, path)
		if err != nil {
			return err
		}
		defer f.Close()
		info, err := f.Stat()
		if err != nil {
			return err
		}
		files = append(files, Upload{Name: s.Name + filepath.Ext(path), Content: f, Size: info.Size(), Path: path})
	}
	return to.Publish(ctx, files)
}

// Discard removes the staged files. It does nothing after Publish.
func (s *Staged) Discard() {
	for _, path := range s.paths {
		_ = s.fsys.Remove(path) // What stays is litter, which maintenance collects.
	}
	s.paths = nil
}
