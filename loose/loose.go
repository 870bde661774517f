// Package loose reads and writes git's loose objects.
//
// A loose object is one read-only file, named by its id with a slash after the
// first two digits. It holds one zlib stream of "TYPE SIZE\x00" and the
// content. [Store] is a directory of them; [Encode] and [Decode] are the format
// alone. Objects of any size stream in constant memory.
package loose

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"path/filepath"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Store is a directory of loose objects, such as a repository's "objects".
// Other processes, git among them, may use it at the same time.
type Store struct {
	fsSlot
	dir     string
	format  object.Format
	fanOuts [256]fanOut
	damaged sync.Map // By id, the info of each file in which a read has met damage.
}

// fsSlot lets other packages of this module choose the file system.
type fsSlot = vfs.Slot

func (s *Store) fs() vfs.FS { return vfs.In(s) }

// Open returns the store in dir. It touches no file: an absent directory is an
// empty store, which the first write creates.
func Open(ctx context.Context, dir string, f object.Format) *Store {
	return &Store{dir: dir, format: f}
}

// Path returns the name of the file that holds, or would hold, an object.
func (s *Store) Path(id object.ID) string {
	hex := s.format.Hex(id)
	return filepath.Join(s.dir, hex[:2], hex[2:])
}

// Has reports whether there is a file for an object, without opening it. An
// empty file, which a power cut under git can leave, does not count.
func (s *Store) Has(ctx context.Context, id object.ID) (bool, error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	info, err := s.fs().Stat(s.Path(id))
	if vfs.Absent(err) {
		return false, nil
	}
	return err == nil && info.Mode().IsRegular() && info.Size() > 0, err
}

// Stat returns an object's type and size. It reads only the header, so it does
// not notice damage further on.
func (s *Store) Stat(ctx context.Context, id object.ID) (object.Info, error) {
	f, err := s.open(ctx, id)
	if err != nil {
		return object.Info{}, err
	}
	defer f.Close()
	// Given the whole file, zlib would inflate 32 KiB before it returned a byte.
	const usuallyEnough = 512
	t, size, body, err := Decode(io.NewSectionReader(f, 0, usuallyEnough))
	if errors.Is(err, object.ErrCorrupt) {
		t, size, body, err = Decode(f)
	}
	if err != nil {
		return object.Info{}, fmt.Errorf("%s: %w", f.Name(), err)
	}
	return object.Info{ID: id, Type: t, Size: size}, body.Close()
}

// Read streams an object. If the file is damaged or does not hash to id, a read
// fails with [object.ErrCorrupt] before the content is complete. If the object is
// small, or the file has failed before, Read itself returns that error, so that
// the caller can turn to another copy.
func (s *Store) Read(ctx context.Context, id object.ID) (*object.Reader, error) {
	f, err := s.open(ctx, id)
	if err != nil {
		return nil, err
	}
	if bad, ok := s.damaged.Load(id); ok {
		if now, err := f.Stat(); err == nil && vfs.Unchanged(bad.(fs.FileInfo), now) {
			_ = f.Close()
			return nil, fmt.Errorf("%s: %w", f.Name(), corruptf("an earlier read found it damaged"))
		}
		s.damaged.Delete(id)
	}
	r, err := s.read(ctx, f, id)
	if err != nil || r.Size > eagerSize {
		return r, err
	}
	defer r.Close()
	content := bytes.NewBuffer(make([]byte, 0, r.Size+1))
	if err := copyExactly(content, r, r.Size); err != nil {
		return nil, err
	}
	return &object.Reader{Info: r.Info, ReadCloser: io.NopCloser(content)}, nil
}

// eagerSize is the size up to which an object is verified before Read returns.
// Zlib inflates that much to give the header anyway.
const eagerSize = 32 << 10

func (s *Store) open(ctx context.Context, id object.ID) (vfs.File, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	f, err := vfs.Open(s.fs(), s.Path(id))
	if vfs.Absent(err) {
		return nil, &object.NotFoundError{ID: id}
	}
	return f, err
}

// read returns a verifying reader of the object in f. It closes f if it fails,
// and otherwise the reader does.
func (s *Store) read(ctx context.Context, f vfs.File, id object.ID) (*object.Reader, error) {
	t, size, body, err := Decode(cancelable{ctx, f})
	if err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("%s: %w", f.Name(), err)
	}
	info := object.Info{ID: id, Type: t, Size: size}
	return &object.Reader{Info: info, ReadCloser: &fileReader{object.Verify(info, body), body, f, s, id}}, nil
}

// fileReader names its file in errors, and tells the store of damage.
type fileReader struct {
	verified io.Reader
	body     io.Closer
	file     vfs.File
	store    *Store
	id       object.ID
}

func (r *fileReader) Read(p []byte) (int, error) {
	n, err := r.verified.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("%s: %w", r.file.Name(), err)
	}
	if errors.Is(err, object.ErrCorrupt) {
		if info, err := r.file.Stat(); err == nil {
			r.store.damaged.Store(r.id, info)
		}
	}
	return n, err
}

func (r *fileReader) Close() error { return errors.Join(r.body.Close(), r.file.Close()) }

type cancelable struct {
	ctx context.Context
	r   io.Reader
}

func (c cancelable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.r.Read(p)
}

// List yields, in order, the ids that start with some hexadecimal digits, or
// all ids for none. It passes over files that are not named like objects.
func (s *Store) List(ctx context.Context, hexPrefix string) iter.Seq2[object.ID, error] {
	return func(yield func(object.ID, error) bool) {
		prefix := strings.ToLower(hexPrefix)
		if !isHex(prefix) {
			yield(object.ID{}, fmt.Errorf("id prefix %q is not hexadecimal", hexPrefix))
			return
		}
		split := min(2, len(prefix))
		dirs := []string{prefix[:split]}
		if split < 2 {
			var err error
			if dirs, err = s.hexNames(ctx, "", prefix, 2); err != nil {
				yield(object.ID{}, err)
				return
			}
		}
		for _, dir := range dirs {
			names, err := s.hexNames(ctx, dir, prefix[split:], 2*s.format.Size()-2)
			if err != nil {
				yield(object.ID{}, err)
				return
			}
			for _, name := range names {
				if !yield(s.format.ParseID(dir + name)) {
					return
				}
			}
		}
	}
}

// hexNames lists the names in a subdirectory that start with prefix and consist of
// the given number of hexadecimal digits.
func (s *Store) hexNames(ctx context.Context, dir, prefix string, digits int) ([]string, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	entries, err := s.fs().ReadDir(filepath.Join(s.dir, dir))
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	var names []string
	for _, e := range entries {
		name := e.Name()
		if len(name) == digits && strings.HasPrefix(name, prefix) && isHex(name) && (dir == "" || !e.IsDir()) {
			names = append(names, name)
		}
	}
	return names, nil
}

func isHex(s string) bool { return strings.TrimLeft(s, "0123456789abcdef") == "" }

// Delete removes an object, if it is there. The removal is not synced: a power
// cut may bring the object back.
func (s *Store) Delete(ctx context.Context, id object.ID) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := s.fs().Remove(s.Path(id)); !vfs.Absent(err) {
		return err
	}
	return nil
}
