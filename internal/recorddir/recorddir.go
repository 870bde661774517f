// Package recorddir keeps a store's records as plain files below DIR/records,
// for the backends that live in a directory. See external.RecordStore.
package recorddir

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// Folder is the name of the folder, in a store's directory, that has the records.
const Folder = "records"

// Dir is the records of the store in one directory. It holds nothing open, so
// each call sees the directory that is at the path then.
type Dir struct {
	FS    vfs.FS
	Store string
}

// CheckName fails unless name is valid for a record or a folder of records.
func CheckName(name string) error {
	for element := range strings.SplitSeq(name, "/") {
		if element == "" || strings.Trim(element, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
			return fmt.Errorf("%q is not the name of a record", name)
		}
	}
	return nil
}

func (d Dir) path(ctx context.Context, name string) (string, error) {
	if err := CheckName(name); err != nil {
		return "", err
	}
	return filepath.Join(d.Store, Folder, filepath.FromSlash(name)), ctx.Err()
}

// GetRecord implements external.RecordStore.
func (d Dir) GetRecord(ctx context.Context, name string) ([]byte, error) {
	path, err := d.path(ctx, name)
	if err != nil {
		return nil, err
	}
	return vfs.ReadFile(d.FS, path)
}

// PutRecord implements external.RecordStore. It does not make the store's own
// directory, which may be missing because its disk is.
func (d Dir) PutRecord(ctx context.Context, name string, content []byte) error {
	path, err := d.path(ctx, name)
	if err != nil {
		return err
	}
	store, err := d.FS.Stat(d.Store)
	if err != nil {
		return err
	}
	fsys := sharedLike(d.FS, store.Mode())
	folder := filepath.Dir(path)
	if err := vfs.MkdirAll(fsys, folder); err != nil {
		return err
	}
	// Whoever made the folders may have died before it synced them.
	for ; folder != filepath.Clean(d.Store); folder = filepath.Dir(folder) {
		if err := d.FS.SyncDir(filepath.Dir(folder)); err != nil {
			return err
		}
	}
	return vfs.WriteFile(fsys, path, content, 0o666)
}

// sharedLike returns a file system whose new files are open to all who may write to a
// store's directory, as they all need the records. If the directory is sticky, they
// may only read them, so that one user cannot remove another's.
func sharedLike(fsys vfs.FS, store fs.FileMode) vfs.FS {
	if store&0o022 == 0 {
		return fsys
	}
	mode := store & 0o666
	if store&fs.ModeSticky != 0 {
		mode &= 0o644
	}
	return vfs.Share(fsys, vfs.Sharing{Mode: mode, Exact: true})
}

// ListRecords implements external.RecordStore. It leaves out temporary files,
// and whatever else is not named like a record.
func (d Dir) ListRecords(ctx context.Context, folder string) ([]string, error) {
	path, err := d.path(ctx, folder)
	if err != nil {
		return nil, err
	}
	entries, err := d.FS.ReadDir(path)
	if err != nil && !vfs.Absent(err) {
		return nil, err
	}
	var names []string
	for _, entry := range entries {
		if !entry.IsDir() && CheckName(entry.Name()) == nil {
			names = append(names, folder+"/"+entry.Name())
		}
	}
	return names, nil
}

// DeleteRecord implements external.RecordStore.
func (d Dir) DeleteRecord(ctx context.Context, name string) error {
	path, err := d.path(ctx, name)
	if err != nil {
		return err
	}
	err = d.FS.Remove(path)
	if vfs.Absent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	return d.FS.SyncDir(filepath.Dir(path))
}
