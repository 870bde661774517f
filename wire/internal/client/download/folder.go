// Package download fetches bundles and packs over HTTP, and keeps what an
// unfinished clone needs to carry on.
//
// That is a folder in the clone's destination, which git ignores:
//
//	gitkeel-clone/lock        locked while a clone runs
//	gitkeel-clone/state       a record: the digest of the clone's address and options
//	gitkeel-clone/KEY.part    the start of a download, or all of it
//	gitkeel-clone/KEY.tag     a record: which version of the resource that is
package download

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

const folderName = "gitkeel-clone"

// Folder is a clone's hold on its destination.
type Folder struct {
	// Resumed is set if a killed clone left a repository, whole or in part.
	Resumed bool

	fsys    vfs.FS
	dest    string
	lock    vfs.File
	created []string // The directories that were made, innermost first.
	found   []string // What dest held before, which is never removed.
}

// Claim takes dest for a clone. It must be absent, empty, or what an unfinished
// clone left. The command is text that differs between clones that would give
// different repositories; only its digest is stored.
func Claim(ctx context.Context, dest, command string) (*Folder, error) {
	f := &Folder{fsys: vfs.From(ctx), dest: filepath.Clean(dest)}
	if err := f.survey(digest(command)); err != nil {
		return nil, err
	}
	for dir := f.dest; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := f.fsys.Lstat(dir); !vfs.Absent(err) {
			break
		}
		f.created = append(f.created, dir)
	}
	err := vfs.MkdirAll(f.fsys, f.path(""))
	if err == nil {
		f.lock, err = f.fsys.OpenFile(f.path("lock"), os.O_RDWR|os.O_CREATE, 0o666)
	}
	if err != nil {
		return nil, err
	}
	ours, err := f.lock.TryLock(true)
	if err == nil && !ours {
		err = fmt.Errorf("another clone into %s is running", dest)
	}
	if err == nil {
		err = f.survey(digest(command)) // Another clone may have ended meanwhile.
	}
	if err == nil {
		err = writeRecord(f.fsys, f.path("state"), digest(command))
	}
	if err != nil {
		_ = f.lock.Close()
		return nil, err
	}
	return f, nil
}

// survey notes what the destination holds, and refuses one that is not ours.
func (f *Folder) survey(want string) (err error) {
	if f.found, err = f.list(f.dest); err != nil {
		return err
	}
	f.found = slices.DeleteFunc(f.found, func(name string) bool { return name == folderName })
	own, err := f.list(f.path(""))
	if err != nil {
		return err
	}
	state, err := readRecord(f.fsys, f.path("state"))
	switch f.Resumed = len(f.found) > 0; {
	case err != nil:
		return err
	case f.Resumed && state == "", slices.ContainsFunc(own, isForeign):
		return fmt.Errorf("%s is not an empty directory: %w", f.dest, fs.ErrExist)
	case f.Resumed && state != want:
		return fmt.Errorf("%s holds an unfinished clone with another address or other options; repeat that one or remove it: %w", f.dest, fs.ErrExist)
	}
	return nil
}

func isForeign(name string) bool {
	ext := filepath.Ext(name)
	return name != "lock" && name != "state" && ext != ".part" && ext != ".tag" && !strings.HasPrefix(name, "tmp_")
}

// Finish marks the clone as done, and drops its downloads.
func (f *Folder) Finish() error {
	// Without the state, no later clone takes the repository for its own.
	err := errors.Join(f.fsys.Remove(f.path("state")), f.lock.Close())
	return errors.Join(err, vfs.RemoveAll(f.fsys, f.path("")), f.fsys.SyncDir(f.dest))
}

// Abandon removes what this clone made, except for downloads that can resume.
func (f *Folder) Abandon() error {
	defer f.lock.Close()
	names, err := f.list(f.dest)
	for _, name := range names {
		if name != folderName && !slices.Contains(f.found, name) {
			err = errors.Join(err, vfs.RemoveAll(f.fsys, filepath.Join(f.dest, name)))
		}
	}
	own, listErr := f.list(f.path(""))
	resumable := slices.ContainsFunc(own, func(name string) bool { return filepath.Ext(name) == ".part" })
	if err = errors.Join(err, listErr); err != nil || resumable || f.Resumed {
		return err
	}
	if err := f.Finish(); err != nil {
		return err
	}
	for _, dir := range f.created {
		_ = f.fsys.Remove(dir) // Fails if someone else has put something there.
	}
	return nil
}

func (f *Folder) path(name string) string { return filepath.Join(f.dest, folderName, name) }

// list returns no names for an absent directory.
func (f *Folder) list(dir string) ([]string, error) {
	entries, err := f.fsys.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

func digest(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }
