package loose

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Write stores an object and returns its id. It fails unless r holds exactly
// size bytes.
//
// The file appears whole or not at all, and is durable when Write returns. If
// there is one already, it is checked: a good one gets a fresh modification
// time, which protects it from pruning, and a damaged one is replaced.
func (s *Store) Write(ctx context.Context, t object.Type, size int64, r io.Reader) (object.ID, error) {
	if err := checkHeader(t, size); err != nil {
		return object.ID{}, err
	}
	write := s.writeLarge
	if size <= chunkSize {
		write = s.writeSmall
	}
	id, err := write(ctx, t, size, cancelable{ctx, r})
	if err != nil {
		return object.ID{}, fmt.Errorf("write %s to %s: %w", t, s.dir, err)
	}
	return id, nil
}

// writeSmall learns the id first, to create no file for an object that is there.
func (s *Store) writeSmall(ctx context.Context, t object.Type, size int64, r io.Reader) (object.ID, error) {
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	buf := bytes.NewBuffer(chunk[:0])
	if err := copyExactly(buf, r, size); err != nil {
		return object.ID{}, err
	}
	id, err := s.format.Hash(t, buf.Bytes())
	if err != nil {
		return id, err
	}
	if kept, err := s.keep(ctx, id); kept {
		return id, err
	}
	tmp, err := s.stage(t, size, buf)
	if err != nil {
		return id, err
	}
	return id, s.publish(ctx, tmp, id)
}

// writeLarge hashes the content while it writes it to a temporary file.
func (s *Store) writeLarge(ctx context.Context, t object.Type, size int64, r io.Reader) (object.ID, error) {
	hasher := s.format.NewHasher(t, size)
	tmp, err := s.stage(t, size, io.TeeReader(r, hasher))
	if err != nil {
		return object.ID{}, err
	}
	id, err := hasher.Sum()
	if err != nil {
		vfs.Discard(s.fs(), tmp)
		return id, err
	}
	if kept, err := s.keep(ctx, id); kept {
		vfs.Discard(s.fs(), tmp)
		return id, err
	}
	return id, s.publish(ctx, tmp, id)
}

// keep reports whether a good copy of an object is in place, and if so makes it
// fresh and durable: git does not sync the ones it writes. Whatever is wrong
// with the file, a new copy is the remedy.
func (s *Store) keep(ctx context.Context, id object.ID) (bool, error) {
	path := s.Path(id)
	if s.fs().Chtimes(path, time.Now()) != nil || s.verifyAndSync(ctx, id) != nil {
		return false, nil //nolint:nilerr // The caller writes a new copy.
	}
	if err := s.makeFanOut(id); err != nil {
		return true, err
	}
	return true, s.fs().SyncDir(filepath.Dir(path))
}

func (s *Store) verifyAndSync(ctx context.Context, id object.ID) error {
	f, err := s.open(ctx, id)
	if err != nil {
		return err
	}
	r, err := s.read(ctx, f, id)
	if err != nil {
		return err
	}
	defer r.Close()
	err = copyExactly(io.Discard, r, r.Size)
	if err != nil || runtime.GOOS == "windows" { // Windows cannot sync a read-only file.
		return err
	}
	return f.Sync()
}

// stage encodes an object into a temporary file, under a name that git's prune
// collects too.
func (s *Store) stage(t object.Type, size int64, r io.Reader) (vfs.File, error) {
	const prefix, readOnly = "tmp_obj_", 0o444
	tmp, err := vfs.CreateTemp(s.fs(), s.dir, prefix, readOnly)
	if vfs.Absent(err) {
		if err = vfs.MkdirAll(s.fs(), s.dir); err == nil {
			tmp, err = vfs.CreateTemp(s.fs(), s.dir, prefix, readOnly)
		}
	}
	if err != nil {
		return nil, err
	}
	if err := Encode(tmp, t, size, r); err != nil {
		vfs.Discard(s.fs(), tmp)
		return nil, err
	}
	return tmp, nil
}

// publish durably gives a staged file its name, or removes it.
func (s *Store) publish(ctx context.Context, tmp vfs.File, id object.ID) error {
	err := errors.Join(tmp.Sync(), tmp.Close())
	if err == nil {
		err = s.rename(tmp.Name(), id)
	}
	if err == nil {
		return s.fs().SyncDir(filepath.Dir(s.Path(id)))
	}
	_ = s.fs().Remove(tmp.Name())
	if errors.Is(err, fs.ErrPermission) {
		// Windows does not replace the read-only file of a writer that came first.
		if kept, err := s.keep(ctx, id); kept {
			return err
		}
	}
	return err
}

// rename tries more than once, because git removes empty fan-out directories.
func (s *Store) rename(tmp string, id object.ID) (err error) {
	for range 4 {
		if err = s.makeFanOut(id); err == nil {
			err = s.fs().Rename(tmp, s.Path(id))
		}
		if !vfs.Absent(err) {
			break
		}
	}
	return err
}

// fanOut is the directory for the ids that start with one byte.
type fanOut struct {
	mu      sync.Mutex
	durable bool // Set once this Store has synced its entry. Its creator may not have.
}

func (s *Store) makeFanOut(id object.ID) error {
	dir := &s.fanOuts[id.Bytes()[0]]
	dir.mu.Lock()
	defer dir.mu.Unlock()
	err := s.fs().Mkdir(filepath.Dir(s.Path(id)), 0o777)
	switch {
	case err != nil && !errors.Is(err, fs.ErrExist):
		return err
	case err != nil && dir.durable:
		return nil
	}
	err = s.fs().SyncDir(s.dir)
	dir.durable = err == nil
	return err
}
