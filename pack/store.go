package pack

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"
)

// Store is the place where packs live. Its files have flat names, as in
// objects/pack: "pack-H.pack", "pack-H.idx", "multi-pack-index". A Store must
// be safe for concurrent use. Package packtest checks an implementation.
type Store interface {
	// List returns every published file, sorted by name.
	List(ctx context.Context) ([]FileInfo, error)

	// Open opens a file. The error matches [fs.ErrNotExist] if it is absent.
	// The File outlives ctx, and keeps its content if the name is retired or
	// published again.
	Open(ctx context.Context, name string) (File, error)

	// Publish stores files durably, replacing any of the same name. Each
	// appears whole or not at all, and the last only once all the others are
	// durable, so an index goes last.
	Publish(ctx context.Context, files []Upload) error

	// Retire removes files in order. An absent one is no error.
	Retire(ctx context.Context, names []string) error
}

// FileInfo describes a file in a [Store].
type FileInfo struct {
	Name    string
	Size    int64
	ModTime time.Time // When it was last published. gc takes that for the age of its objects.
}

// File is an open file of a [Store]. Close must not race its other methods.
type File interface {
	io.ReaderAt
	io.Closer
	Size() int64

	// Map returns the whole content, which is read-only and valid until Close.
	// For a ".pack" file alone it may fail with [errors.ErrUnsupported], as a
	// remote store would. The pack is then read through ReadAt in aligned
	// blocks, which are cached.
	Map() ([]byte, error)
}

// Upload is a file to publish.
type Upload struct {
	Name    string
	Content io.ReaderAt
	Size    int64

	// Path optionally names a local file with that content, which the store
	// may move into place instead of copying it.
	Path string
}

// copyTo writes exactly the declared content to w.
func (u Upload) copyTo(w io.Writer) error {
	n, err := io.Copy(w, io.NewSectionReader(u.Content, 0, u.Size))
	if err == nil && n < u.Size {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return fmt.Errorf("publish %s: %w", u.Name, err)
	}
	return nil
}

// storable reports whether a name is flat, and is not one of the temporary
// names that gitkeel and git use.
func storable(name string) bool {
	return name != "" && name[0] != '.' && !strings.HasPrefix(name, "tmp_") && !strings.ContainsAny(name, "/\\\x00")
}

// checkRequest is what every store call that takes a name does first.
func checkRequest(ctx context.Context, name string) error {
	if !storable(name) {
		return fmt.Errorf("pack store: file name %q: %w", name, fs.ErrInvalid)
	}
	return ctx.Err()
}
