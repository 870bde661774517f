// Package download fetches bundles and packs over HTTP, and keeps what an
// unfinished clone needs to carry on.
//
// [Read] streams one download. If the connection breaks, it asks for the rest with
// a Range request. In a clone it also copies what arrives to a file, so that a later
// attempt need ask only for the rest. To be sure that the parts belong together it
// needs either the content's checksum, or a validator: the ETag or date by which
// the server tells versions of a resource apart.
//
// The files are in a [Folder] inside the clone's destination, which git ignores. A
// record is a line of text with a version and a checksum (record.go).
//
//	gitkeel-clone/lock        locked while a clone runs
//	gitkeel-clone/state       a record: the digest of the clone's address and options
//	gitkeel-clone/KEY.part    the start of a download, or all of it
//	gitkeel-clone/KEY.tag     a record: the validator of that download
//
// KEY is the content's checksum if that is known, and else the digest of its URL.
package download

import (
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
// clone with the same fingerprint left. The fingerprint is text that differs
// between clones that would give different repositories. Only its digest is stored.
func Claim(fsys vfs.FS, dest, fingerprint string) (*Folder, error) {
	f := &Folder{fsys: fsys, dest: filepath.Clean(dest)}
	state := digest(fingerprint)

	// Look before making anything, so that a wrong destination is left untouched.
	if err := f.inspect(state); err != nil {
		return nil, err
	}
	if err := f.create(); err != nil {
		return nil, err
	}
	if err := f.lockAndRecord(dest, state); err != nil {
		_ = f.lock.Close()
		return nil, err
	}
	return f, nil
}

// create makes the folder and opens its lock file. It notes which of the
// directories above the folder it makes.
func (f *Folder) create() (err error) {
	for dir := f.dest; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := f.fsys.Lstat(dir); !vfs.Absent(err) {
			break
		}
		f.created = append(f.created, dir)
	}
	if err := vfs.MkdirAll(f.fsys, f.path("")); err != nil {
		return err
	}
	f.lock, err = f.fsys.OpenFile(f.path("lock"), os.O_RDWR|os.O_CREATE, 0o666)
	return err
}

// lockAndRecord takes the lock and writes the state. dest is spelled as the caller gave it.
func (f *Folder) lockAndRecord(dest, state string) error {
	locked, err := f.lock.TryLock(true)
	if err != nil {
		return err
	}
	if !locked {
		return fmt.Errorf("another clone into %s is running", dest)
	}
	// Look again, because another clone may have ended since the first look.
	if err := f.inspect(state); err != nil {
		return err
	}
	return writeRecord(f.fsys, f.path("state"), state)
}

// inspect sets f.found and f.Resumed from what the destination holds. It refuses
// one that holds anything but the remains of a clone with the wanted state.
func (f *Folder) inspect(wantState string) error {
	names, err := f.list(f.dest)
	if err != nil {
		return err
	}
	f.found = slices.DeleteFunc(names, func(name string) bool { return name == folderName })
	f.Resumed = len(f.found) > 0
	inFolder, err := f.list(f.path(""))
	if err != nil {
		return err
	}
	state, err := readRecord(f.fsys, f.path("state"))
	if err != nil {
		return err
	}
	if f.Resumed && state == "" || slices.ContainsFunc(inFolder, isForeign) {
		return fmt.Errorf("%s is not an empty directory: %w", f.dest, fs.ErrExist)
	}
	if f.Resumed && state != wantState {
		return fmt.Errorf("%s holds an unfinished clone with another address or other options; repeat that one or remove it: %w", f.dest, fs.ErrExist)
	}
	return nil
}

// isForeign reports whether a file in the folder is one that no clone would have made.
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
	if err := errors.Join(err, listErr); err != nil {
		return err
	}
	if resumable || f.Resumed {
		return nil // The folder stays, for the next attempt.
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
