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
// its refs have moved. By this content gc tells a file that a dead process has
// left from one that a user has made.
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

// retireIf removes the files of a store for which stale returns true. Through
// has, stale can ask whether the same name exists with another extension.
func retireIf(ctx context.Context, s pack.Store, stale func(f pack.FileInfo, has func(ext string) bool) bool) error {
	files, err := s.List(ctx)
	present := map[string]bool{}
	for _, f := range files {
		present[f.Name] = true
	}
	var names []string
	for _, f := range files {
		stem := strings.TrimSuffix(f.Name, path.Ext(f.Name))
		if stale(f, func(ext string) bool { return present[stem+ext] }) {
			names = append(names, f.Name)
		}
	}
	if len(names) == 0 {
		return err
	}
	return s.Retire(ctx, names)
}

// tidy removes the old files of incomplete packs and the notes on packs that are
// gone, and updates objects/info/packs.
func (g *run) tidy(ctx context.Context) error {
	err := retireIf(ctx, g.Store.Home, func(f pack.FileInfo, has func(string) bool) bool {
		ext := path.Ext(f.Name)
		if !strings.HasPrefix(f.Name, "pack-") || time.Since(f.ModTime) < litterLife {
			return false
		}
		return derived(ext) && !has(".pack") || ext == ".pack" && !has(".idx") && !has(".keep") && g.canRemoveUnindexed(ctx, f)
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
			list = fmt.Appendf(list, "P %s.pack\n", p.Name())
			present[p.Name()+TipsExt] = true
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
	if vfs.Absent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	list = append(list, '\n')
	if bytes.Equal(old, list) {
		return nil
	}
	return vfs.WriteFile(g.FS, g.path("info", "packs"), list, 0o666)
}

// canRemoveUnindexed reports whether a pack without an index can go. The pack may have
// lost its index and hold the only copy of something. So it goes only if every
// object in use is found elsewhere.
func (g *run) canRemoveUnindexed(ctx context.Context, f pack.FileInfo) bool {
	if g.stats.NotPruned != nil || f.ModTime.After(g.Cutoff) || g.Keep(ctx, g.Weak) != nil {
		return false
	}
	absent, err := g.Absent(ctx)
	return err == nil && len(g.Chain.Held(ctx, absent)) == len(absent)
}

// Due reports whether a repository has more than maxPacks packs that gc could
// merge, or more than about maxLoose loose objects that are newer than since.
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
