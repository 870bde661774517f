package gc

import (
	"bytes"
	"context"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/scratch"
)

// KeepNote is the content of the .keep file that hides a new pack from gc until
// its refs have moved. It tells a stale one from a user's.
const KeepNote = "gitkeel: being received\n"

// repackNote is the content of the .keep file on a pack that gc has written. It
// stops "git repack" from deleting the new pack in favour of the old ones while
// gc deletes the old ones in favour of the new.
const repackNote = "gitkeel: being repacked\n"

// releaseKeeps removes the .keep files of the packs that the run has written.
func (g *run) releaseKeeps(ctx context.Context) error {
	if len(g.keeps) == 0 {
		return nil
	}
	return g.Store.Home.Retire(context.WithoutCancel(ctx), g.keeps)
}

// How old files must be to count as abandoned, whatever the grace period.
const (
	keepLife   = time.Hour
	litterLife = 24 * time.Hour
)

// derived reports whether a file means nothing without the pack of its name.
func derived(ext string) bool {
	return slices.Contains([]string{".idx", ".rev", ".promisor", MtimesExt, TipsExt, bitmap.GitExt, bitmap.SidecarExt}, ext)
}

// arriving reports whether a pack is kept only for a push or fetch, ours or git's.
func arriving(ctx context.Context, p *local.Pack) bool {
	note, err := ReadFile(ctx, p.Home, p.Name()+".keep")
	return vfs.Absent(err) || string(note) == KeepNote || bytes.HasPrefix(note, []byte("receive-pack ")) || bytes.HasPrefix(note, []byte("fetch-pack "))
}

// sweep removes the temporary files and the .keep files of dead processes.
func sweep(ctx context.Context, r *liveness.Repo) error {
	objects := r.Store.Dir
	scratch.Sweep(r.FS, objects)
	dirs := []string{r.Locks.Dir, objects, filepath.Join(objects, "pack"), filepath.Join(objects, "info"), filepath.Join(objects, LayersDir)}
	for i := 0; i < len(dirs); i++ {
		entries, err := r.FS.ReadDir(dirs[i])
		if err != nil && !vfs.Absent(err) {
			return err
		}
		for _, e := range entries {
			name := filepath.Join(dirs[i], e.Name())
			switch {
			case dirs[i] == objects && len(e.Name()) == 2:
				dirs = append(dirs, name)
			case scratch.Is(e.Name()):
			case strings.HasPrefix(e.Name(), "tmp_") || strings.HasPrefix(e.Name(), ".tmp-"):
				if info, err := e.Info(); err == nil && time.Since(info.ModTime()) > litterLife {
					if err := vfs.RemoveAll(r.FS, name); err != nil {
						return err
					}
				}
			}
		}
	}
	return retireIf(ctx, r.Store.Home, func(f pack.FileInfo, _ func(string) bool) bool {
		if path.Ext(f.Name) != ".keep" {
			return false
		}
		note, _ := ReadFile(ctx, r.Store.Home, f.Name) // If it cannot be read, it stays.
		// Only one gc runs at a time, so the gc that wrote a repackNote has died.
		return string(note) == repackNote || string(note) == KeepNote && time.Since(f.ModTime) >= keepLife
	})
}

// retireIf removes the files that stale picks. It can ask whether a file has a
// sibling with some extension.
func retireIf(ctx context.Context, s pack.Store, stale func(f pack.FileInfo, has func(ext string) bool) bool) error {
	files, err := s.List(ctx)
	var names []string
	for _, f := range files {
		if stale(f, func(ext string) bool {
			_, ok := slices.BinarySearchFunc(files, strings.TrimSuffix(f.Name, path.Ext(f.Name))+ext, func(f pack.FileInfo, name string) int {
				return strings.Compare(f.Name, name)
			})
			return ok
		}) {
			names = append(names, f.Name)
		}
	}
	if len(names) == 0 {
		return err
	}
	return s.Retire(ctx, names)
}

// tidy removes the parts of packs that are not whole, and brings what lists
// packs up to date.
func (g *run) tidy(ctx context.Context) error {
	err := retireIf(ctx, g.Store.Home, func(f pack.FileInfo, has func(string) bool) bool {
		ext := path.Ext(f.Name)
		if !strings.HasPrefix(f.Name, "pack-") || time.Since(f.ModTime) < litterLife {
			return false
		}
		return derived(ext) && !has(".pack") || ext == ".pack" && !has(".idx") && !has(".keep") && g.unneeded(ctx, f)
	})
	if err != nil {
		return err
	}
	v, err := g.Store.Rescan(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	var list []byte
	present := map[string]bool{}
	for _, p := range v.Packs {
		if p.Own {
			list, present[p.Name()+TipsExt] = fmt.Appendf(list, "P %s.pack\n", p.Name()), true
		}
	}
	err = retireIf(ctx, g.Notes, func(f pack.FileInfo, _ func(string) bool) bool {
		return path.Ext(f.Name) == TipsExt && !present[f.Name]
	})
	if err != nil {
		return err
	}
	// Git keeps this list for its dumb protocol.
	old, err := vfs.ReadFile(g.FS, g.path("info", "packs"))
	if list = append(list, '\n'); err == nil && !bytes.Equal(old, list) {
		return vfs.WriteFile(g.FS, g.path("info", "packs"), list, 0o666)
	} else if vfs.Absent(err) {
		return nil
	}
	return err
}

// unneeded reports whether a pack without an index can go. It may have lost
// its index rather than never had one, so nothing in use may be missing.
func (g *run) unneeded(ctx context.Context, f pack.FileInfo) bool {
	if g.stats.NotPruned != nil || f.ModTime.After(g.Cutoff) || g.Keep(ctx, g.Weak) != nil {
		return false
	}
	absent, err := g.Absent(ctx)
	return err == nil && len(g.Chain.Held(ctx, absent)) == len(absent)
}

// Due reports whether a repository has more than so many packs that gc would
// merge, or about so many loose objects that are newer than since.
func Due(fsys vfs.FS, v *local.View, objects string, maxPacks, maxLoose int64, since time.Time) (bool, error) {
	var packs, loose int64
	for _, p := range v.Packs {
		if p.Own && classOf(p) != kept {
			packs++
		}
	}
	if maxPacks > 0 && packs > maxPacks {
		return true, nil
	}
	// Ids are spread evenly, so one of the 256 directories speaks for all.
	entries, err := fsys.ReadDir(filepath.Join(objects, "17"))
	if err != nil && !vfs.Absent(err) {
		return false, err
	}
	for _, e := range entries {
		if info, err := e.Info(); err == nil && info.ModTime().After(since) {
			loose++
		}
	}
	return loose > (maxLoose+255)/256, nil
}
