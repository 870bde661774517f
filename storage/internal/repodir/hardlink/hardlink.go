// Package hardlink gives a repository the object files of others without
// copying them. No such file is ever changed in place, so each side may then
// repack or delete its own names.
package hardlink

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

// maxPasses bounds how often a listing is repeated while repacks change it.
const maxPasses = 100

// Objects durably links into dst every object that some object directories held
// before the call, even if they are repacked meanwhile. It takes the commit-graph
// and the multi-pack-index from the first directory only.
func Objects(ctx context.Context, fsys vfs.FS, dirs []string, dst string) error {
	l := linker{fsys}
	for i, dir := range dirs {
		// Loose objects go first: one that vanishes is in a pack by then.
		entries, err := fsys.ReadDir(dir)
		for _, e := range entries {
			if err == nil && e.IsDir() && len(e.Name()) == 2 {
				_, err = l.dir(ctx, dir, dst, e.Name(), func(name string) bool { return !strings.Contains(name, "tmp") })
			}
		}
		if err == nil {
			err = l.packs(ctx, dir, dst, i == 0)
		}
		if err != nil {
			return err
		}
	}
	isGraph := func(name string) bool { return strings.Contains(name, "graph") && !temporary(name) }
	for _, sub := range []string{filepath.Join("info", "commit-graphs"), "info"} {
		if _, err := l.dir(ctx, dirs[0], dst, sub, isGraph); err != nil {
			return err
		}
	}
	return nil
}

// Notes links the files about packs that are kept apart from them.
func Notes(ctx context.Context, fsys vfs.FS, src, dst string) error {
	_, err := linker{fsys}.dir(ctx, src, dst, ".", func(name string) bool { return aboutPacks(name, true) })
	return err
}

func temporary(name string) bool {
	return strings.HasPrefix(name, "tmp") || slices.Contains([]string{".lock", ".keep"}, filepath.Ext(name))
}

// aboutPacks reports whether a file belongs to a pack or, if multi is set, to the
// multi-pack-index.
func aboutPacks(name string, multi bool) bool {
	return !temporary(name) && (strings.HasPrefix(name, "pack-") || multi && strings.HasPrefix(name, "multi-pack-index"))
}

type linker struct{ fsys vfs.FS }

// packs lists the directory until it finds nothing new, because a listing that
// races a repack can miss both the old pack and its replacement.
func (l linker) packs(ctx context.Context, src, dst string, multi bool) error {
	for range maxPasses {
		changed, err := l.dir(ctx, src, dst, "pack", func(name string) bool {
			ext := filepath.Ext(name)
			return aboutPacks(name, multi) || !temporary(name) && name[0] != '.' && (ext == ".pack" || ext == ".idx")
		})
		if !changed || err != nil {
			return err
		}
	}
	return errors.New("the packs keep changing")
}

// dir links the chosen files of a subdirectory that dst lacks, and reports
// whether it saw any.
func (l linker) dir(ctx context.Context, src, dst, sub string, chosen func(name string) bool) (changed bool, err error) {
	src, dst = filepath.Join(src, sub), filepath.Join(dst, sub)
	entries, err := l.fsys.ReadDir(src)
	if vfs.Absent(err) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	for _, e := range entries {
		to := filepath.Join(dst, e.Name())
		if e.IsDir() || !chosen(e.Name()) {
			continue
		}
		if _, err := l.fsys.Lstat(to); err == nil {
			continue
		}
		if !changed {
			if err := vfs.MkdirAll(l.fsys, dst); err != nil {
				return false, err
			}
		}
		changed = true
		if err := errors.Join(ctx.Err(), l.file(filepath.Join(src, e.Name()), to)); err != nil {
			return false, err
		}
	}
	if changed {
		err = l.fsys.SyncDir(dst)
	}
	return changed, err
}

// file links a file if it still exists, or copies it where links are not possible.
func (l linker) file(from, to string) error {
	real, err := l.fsys.RealPath(from)
	if err == nil && l.fsys.Link(real, to) == nil {
		return nil
	}
	in, err := vfs.Open(l.fsys, from)
	if vfs.Absent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := vfs.CreateTemp(l.fsys, filepath.Dir(to), "tmp_", 0o444)
	if err != nil {
		return err
	}
	if _, err := io.Copy(out, in); err != nil {
		vfs.Discard(l.fsys, out)
		return err
	}
	return vfs.Commit(l.fsys, out, to)
}
