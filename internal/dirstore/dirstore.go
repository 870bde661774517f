// Package dirstore is package dirodb on any file system: external objects in a
// directory, one checksummed file each.
//
// An object is at DIR/NAMESPACE/ab/cdef…. It is written in DIR/NAMESPACE/tmp and
// renamed into place, so any number of processes may share the directory.
package dirstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// abandonedAfter is how long an unlocked temporary file is left alone. It
// covers the moments before its writer locks it and after it lets go.
const abandonedAfter = time.Hour

// flushedAfter is how long the system may take to write what nobody has synced.
const flushedAfter = 5 * time.Minute

// Store is one namespace of a directory. It is an external.Backend and an
// external.RecordStore, and holds nothing open.
type Store struct {
	fs       vfs.FS
	dir, tmp string
	records  recorddir.Dir

	// By an id's first byte: whether its folder is known to be durable, and when
	// a sync of the folder's entries last began, in Unix nanoseconds.
	durable [256]atomic.Bool
	synced  [256]atomic.Int64
}

// Open returns a namespace, which may be any text, of the store in dir. It
// creates the folders, and removes what interrupted puts left an hour ago or more.
func Open(fsys vfs.FS, dir, namespace string) (*Store, error) {
	if dir == "" {
		return nil, errors.New("no directory given for the object store")
	}
	s := &Store{fs: fsys, dir: filepath.Join(dir, odbio.Folder(namespace))}
	s.tmp = filepath.Join(s.dir, "tmp")
	s.records = recorddir.Dir{FS: s.fs, Store: dir}
	if err := vfs.MkdirAll(s.fs, s.dir); err != nil {
		return nil, err
	}
	s.sweep()
	return s, nil
}

// sweep does what it can: a store that is read-only to us still opens.
func (s *Store) sweep() {
	entries, _ := s.fs.ReadDir(s.tmp)
	for _, e := range entries {
		ours, _ := filepath.Match(tempPrefix+"*", e.Name())
		if stat, err := e.Info(); !ours || err != nil || time.Since(stat.ModTime()) < abandonedAfter {
			continue
		}
		f, err := vfs.Open(s.fs, filepath.Join(s.tmp, e.Name()))
		if err != nil {
			continue
		}
		if free, _ := f.TryLock(false); free {
			vfs.Discard(s.fs, f)
		} else {
			_ = f.Close()
		}
	}
}

const tempPrefix = "tmp_odb_"

func (s *Store) path(id object.ID) string {
	hex := id.Format().Hex(id)
	return filepath.Join(s.dir, hex[:2], hex[2:])
}

// open reads an object's header and checks the length of its file.
func (s *Store) open(id object.ID) (vfs.File, *decoder, error) {
	f, err := vfs.Open(s.fs, s.path(id))
	if err != nil {
		return nil, nil, err
	}
	stat, err := f.Stat()
	var d *decoder
	if err == nil {
		d, err = newDecoder(f, f.Name(), id)
	}
	if err == nil && stat.Size() != d.fileSize() {
		err = odbio.Corruptf("%s has %d bytes, not %d", f.Name(), stat.Size(), d.fileSize())
	}
	if err != nil {
		_ = f.Close()
		return nil, nil, err
	}
	d.modified = stat.ModTime()
	return f, d, nil
}

// describe passes an object to emit, if it is there.
func (s *Store) describe(id object.ID, emit func(object.Info) error) error {
	f, d, err := s.open(id)
	if vfs.Absent(err) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("stat %s: %w", id, err)
	}
	_ = f.Close()
	if err := s.settle(id, d.modified); err != nil {
		return fmt.Errorf("stat %s: %w", id, err)
	}
	return emit(d.info)
}

// settle makes a new file's name durable. Its writer may have died before it
// did, and whoever hears that the object is here may drop another copy.
func (s *Store) settle(id object.ID, modified time.Time) error {
	synced, now := &s.synced[id.Bytes()[0]], time.Now()
	if now.Sub(modified).Abs() > flushedAfter || modified.UnixNano() < synced.Load() {
		return nil
	}
	err := s.fs.SyncDir(filepath.Dir(s.path(id)))
	if err == nil {
		synced.Store(now.UnixNano())
	}
	return err
}

// present fails if the store itself is gone, as on an unmounted disk, which
// must not pass for a missing object.
func (s *Store) present() error {
	_, err := s.fs.Stat(s.dir)
	return err
}

// Stat implements external.Backend.
func (s *Store) Stat(ctx context.Context, ids []object.ID) ([]object.Info, error) {
	var found []object.Info
	add := func(info object.Info) error {
		found = append(found, info)
		return nil
	}
	for _, id := range ids {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := s.describe(id, add); err != nil {
			return nil, err
		}
	}
	if len(found) < len(ids) {
		if err := s.present(); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// Get implements external.Backend.
func (s *Store) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	f, d, err := s.open(id)
	if vfs.Absent(err) {
		if err = s.present(); err == nil {
			return nil, &object.NotFoundError{ID: id}
		}
	}
	if err != nil {
		return nil, fmt.Errorf("get %s: %w", id, err)
	}
	return odbio.Stream(ctx, d.info, d.next, f.Close), nil
}

// Put implements external.Backend. It replaces an existing file, and so
// repairs a damaged one.
func (s *Store) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if err := s.put(ctx, info, r); err != nil {
		return fmt.Errorf("put %s: %w", info.ID, err)
	}
	return nil
}

func (s *Store) put(ctx context.Context, info object.Info, r io.Reader) error {
	if err := s.prepare(info.ID); err != nil {
		return err
	}
	f, err := vfs.CreateTemp(s.fs, s.tmp, tempPrefix, 0o666)
	if err != nil {
		return err
	}
	_, _ = f.TryLock(true) // Without locks, only its age protects the file.
	if err := encode(ctx, f, info, r); err != nil {
		vfs.Discard(s.fs, f)
		return err
	}
	synced, now := &s.synced[info.ID.Bytes()[0]], time.Now()
	if err := vfs.Commit(s.fs, f, s.path(info.ID)); err != nil {
		synced.Store(0)
		return err
	}
	synced.Store(now.UnixNano())
	return nil
}

// prepare makes the folders that a put needs. It syncs them even if they
// exist, because whoever made them may not have got that far.
func (s *Store) prepare(id object.ID) error {
	done := &s.durable[id.Bytes()[0]]
	if done.Load() {
		return nil
	}
	if err := s.present(); err != nil {
		return err
	}
	err := errors.Join(
		vfs.MkdirAll(s.fs, s.tmp),
		vfs.MkdirAll(s.fs, filepath.Dir(s.path(id))),
		s.fs.SyncDir(s.dir),
		s.fs.SyncDir(filepath.Dir(s.dir)),
	)
	done.Store(err == nil)
	return err
}

// List implements external.Backend. It ignores files that are not named like
// objects. A damaged file does not stop it: the list then ends in an error that
// names each one, and matches [object.ErrCorrupt].
func (s *Store) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return odbio.Seq(ctx, func(emit func(object.Info) error) error {
		var damage []error
		folders, err := s.fs.ReadDir(s.dir)
		if err != nil {
			return err
		}
		for _, folder := range folders {
			if len(folder.Name()) != 2 {
				continue
			}
			files, err := s.fs.ReadDir(filepath.Join(s.dir, folder.Name()))
			if err != nil && !vfs.Absent(err) {
				return err
			}
			for _, file := range files {
				hex := folder.Name() + file.Name()
				id, err := object.ParseID(hex)
				if err != nil || id.String() != hex {
					continue
				}
				err = s.describe(id, emit)
				if errors.Is(err, object.ErrCorrupt) {
					damage = append(damage, err)
				} else if err != nil {
					return err
				}
			}
		}
		return errors.Join(damage...)
	})
}

// Delete implements external.Backend.
func (s *Store) Delete(ctx context.Context, id object.ID) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	err := s.fs.Remove(s.path(id))
	if err == nil {
		err = s.fs.SyncDir(filepath.Dir(s.path(id)))
	} else if vfs.Absent(err) {
		err = s.present()
	}
	if err != nil {
		return fmt.Errorf("delete %s: %w", id, err)
	}
	return nil
}

type sharingKey struct{}

// WithSharing returns the context for a program's OpenODB callback. A directory store
// that the callback opens under it follows the repository's core.sharedRepository.
// Only the context reaches through a callback, and it carries nothing but this mode.
func WithSharing(ctx context.Context, sharing vfs.Sharing) context.Context {
	if sharing == (vfs.Sharing{}) {
		return ctx
	}
	return context.WithValue(ctx, sharingKey{}, sharing)
}

// DiskFor returns the real file system, with the mode that [WithSharing] gave ctx.
func DiskFor(ctx context.Context) vfs.FS {
	sharing, _ := ctx.Value(sharingKey{}).(vfs.Sharing)
	return vfs.Share(vfs.OS{}, sharing)
}
