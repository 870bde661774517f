package lockfile

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// New content for NAME is written to "tmp_NAME~.lock". Listings of refs skip
// that as they skip locks, yet it is no ref's lock, since no ref has a '~'. It
// belongs to the holder of NAME's lock. When nobody holds that lock, it is litter.
const (
	stagePrefix = "tmp_"
	stageSuffix = "~" + Suffix
)

func stageName(path string) string {
	dir, base := filepath.Split(path)
	return dir + stagePrefix + base + stageSuffix
}

// Content writes what a file is to hold.
type Content func(w io.Writer) error

// Bytes returns the Content that is data.
func Bytes(data []byte) Content {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

// Stage writes and syncs new content for path, whose lock the caller holds.
// [Install] or [Unstage] must follow.
func Stage(fsys vfs.FS, path string, content Content) error {
	const flags = os.O_WRONLY | os.O_CREATE | os.O_EXCL
	name := stageName(path)
	f, err := fsys.OpenFile(name, flags, 0o666)
	if errors.Is(err, fs.ErrExist) {
		// Never truncated: after a power cut it can be a second name of path.
		if err = fsys.Remove(name); err == nil {
			f, err = fsys.OpenFile(name, flags, 0o666)
		}
	}
	if err != nil {
		return err
	}
	err = content(f)
	if err == nil {
		err = f.Sync()
	}
	err = errors.Join(err, f.Close())
	if err != nil {
		Unstage(fsys, path)
	}
	return err
}

// Install renames the staged content over path. The change is durable once the
// caller has synced the directory.
func Install(fsys vfs.FS, path string) error { return fsys.Rename(stageName(path), path) }

// Unstage drops the staged content, if there is any.
func Unstage(fsys vfs.FS, path string) { _ = vfs.RemoveOwn(fsys, stageName(path)) }

// Replace durably gives new content to path, whose lock the caller holds.
func Replace(fsys vfs.FS, path string, content Content) error {
	if err := Stage(fsys, path, content); err != nil {
		return err
	}
	if err := Install(fsys, path); err != nil {
		Unstage(fsys, path)
		return err
	}
	return fsys.SyncDir(filepath.Dir(path))
}

// Collect removes a file whose name ends in [Suffix], if a dead gitkeel left
// it. Otherwise the error matches [ErrLocked].
func Collect(ctx context.Context, fsys vfs.FS, name string) error {
	dir, base := filepath.Split(name)
	if base == takeoverName {
		return duringTakeover(fsys, name, func() error { return nil })
	}
	base, prefixed := strings.CutPrefix(base, stagePrefix)
	base, suffixed := strings.CutSuffix(base, stageSuffix)
	if !prefixed || !suffixed {
		return removeDead(fsys, name)
	}
	l, err := Acquire(ctx, fsys, dir+base, 0)
	if err == nil {
		defer l.Release()
		err = fsys.Remove(name)
	}
	if vfs.Absent(err) {
		return nil
	}
	return err
}
