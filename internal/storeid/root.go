package storeid

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

// RootFolder is the folder, in a server's root, that has the server's bindings.
const RootFolder = ".gitkeel"

// ReserveFile is the file in [RootFolder] that holds a little of the disk's space, so
// that there is room to free more when the disk is full.
const ReserveFile = "reserve"

// FindRootFolder returns the RootFolder of the nearest server's root above a path, or "".
func FindRootFolder(fsys vfs.FS, path string) (string, error) {
	for dir := filepath.Dir(path); ; dir = filepath.Dir(dir) {
		folder := filepath.Join(dir, RootFolder)
		_, err := fsys.Stat(folder)
		if err == nil {
			return folder, nil
		}
		if !vfs.Absent(err) && !errors.Is(err, fs.ErrPermission) {
			return "", err
		}
		if dir == filepath.Dir(dir) {
			return "", nil
		}
	}
}

// Root is a server's root, as a store remembers it in a record "roots/DIGEST". A root
// cannot remember that it has been used when its own disk is not mounted.
type Root struct {
	Path string
	Host string // Empty if the store is on the same machine.
}

func (r Root) record() string { return "roots/" + digest(r.Host, r.Path) }

// AddRoot records that a store is used by the server at a root.
func AddRoot(ctx context.Context, store external.RecordStore, root Root) error {
	listed, err := HasRoot(ctx, store, root)
	if listed || err != nil {
		return err
	}
	content := encode("root", field{"path", &root.Path}, field{"host", &root.Host})
	if err := store.PutRecord(ctx, root.record(), content); err != nil {
		return fmt.Errorf("record the server in its store: %w", err)
	}
	return nil
}

// HasRoot reports whether AddRoot has been called for a root.
func HasRoot(ctx context.Context, store external.RecordStore, root Root) (bool, error) {
	return hasRecord(ctx, store, root.record())
}
