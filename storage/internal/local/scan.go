package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/pack"
)

// listTries bounds how often a scan starts over because a repack ran under it.
const listTries = 10

// source is one objects directory: the repository's own, or an alternate.
type source struct {
	dir     string
	loose   *loose.Store
	home    pack.Store
	packDir string // Where home is, if it is a plain directory.

	packs  []*Pack // Holds a reference to each.
	files  []pack.FileInfo
	damage error
	stamp  fs.FileInfo // Of packDir, if a later change is sure to alter it.
}

func (s *Store) newSource(ctx context.Context, dir string, home pack.Store) *source {
	src := &source{dir: dir, loose: vfs.On(s.fs, loose.Open(ctx, dir, s.Format)), home: home}
	if home == nil {
		src.packDir = filepath.Join(dir, "pack")
		src.home = vfs.On(s.packFS, pack.OpenDir(ctx, src.packDir))
	}
	return src
}

// scan brings every source up to date, and installs a new View if one changed.
func (s *Store) scan(ctx context.Context) error {
	changed, err := s.scanAlternates(ctx)
	sources := append([]*source{s.own}, s.others...)
	for _, src := range sources {
		if err == nil {
			var c bool
			c, err = s.scanSource(ctx, src)
			changed = changed || c
		}
	}
	if !changed && s.view.Load() != nil {
		return err
	}
	if err != nil {
		s.install(nil) // Or the next scan would not know that it is out of date.
		return err
	}
	var packs []*Pack
	for _, src := range sources {
		packs = append(packs, src.packs...)
	}
	slices.SortStableFunc(packs, func(a, b *Pack) int { return cmp.Compare(b.Len(), a.Len()) })
	v := newView(s, packs)
	for _, src := range sources {
		v.Loose = append(v.Loose, src.loose)
		v.dirs = append(v.dirs, dir{src.dir, src.files, src.packs})
		v.Damage = cmp.Or(v.Damage, src.damage)
	}
	s.install(v)
	return nil
}

func (s *Store) scanSource(ctx context.Context, src *source) (changed bool, err error) {
	for range listTries {
		now, before := time.Now(), s.stamp(src)
		if src.stamp != nil && vfs.Unchanged(src.stamp, before) {
			return changed, nil
		}
		src.stamp = nil
		files, err := src.home.List(ctx)
		if err != nil {
			return changed, fmt.Errorf("list packs: %w", err)
		}
		slices.SortFunc(files, func(a, b pack.FileInfo) int { return strings.Compare(a.Name, b.Name) })
		if src.damage != nil || !slices.EqualFunc(files, src.files, sameFile) {
			changed = true
			s.openPacks(ctx, src, files)
		}
		// A listing that raced a repack may have missed both the old pack and the new.
		if !errors.Is(src.damage, fs.ErrNotExist) && vfs.Unchanged(before, s.stamp(src)) {
			if src.damage == nil && before != nil && clockHasMovedOn(before.ModTime(), now) {
				src.stamp = before
			}
			break
		}
	}
	return changed, ctx.Err()
}

func (s *Store) stamp(src *source) fs.FileInfo {
	if src.packDir == "" {
		return nil
	}
	info, err := s.fs.Stat(src.packDir)
	if err != nil {
		return nil // Listing it will tell what is wrong.
	}
	return info
}

// clockHasMovedOn reports whether a change after now is sure to get a later time than
// modified, given how coarse a file system's clock can be.
func clockHasMovedOn(modified, now time.Time) bool {
	if modified.Nanosecond() == 0 {
		return now.Sub(modified) > 3*time.Second
	}
	return now.Sub(modified) > 25*time.Millisecond
}

func sameFile(a, b pack.FileInfo) bool {
	return a.Name == b.Name && a.Size == b.Size && a.ModTime.Equal(b.ModTime)
}

// openPacks makes src match a listing, keeping what is open already. A pack
// without its index, or the reverse, is litter or still being published.
func (s *Store) openPacks(ctx context.Context, src *source, files []pack.FileInfo) {
	groups := map[string]map[string]pack.FileInfo{}
	for _, f := range files {
		ext := path.Ext(f.Name)
		name := strings.TrimSuffix(f.Name, ext)
		if groups[name] == nil {
			groups[name] = map[string]pack.FileInfo{}
		}
		groups[name][ext] = f
	}
	old, warned := map[string]*Pack{}, src.damage != nil
	for _, p := range src.packs {
		old[p.Name()] = p
	}
	defer releaseAll(src.packs)
	src.packs, src.files, src.damage = nil, files, nil
	for _, name := range slices.Sorted(maps.Keys(groups)) {
		group := groups[name]
		if group[".pack"].Name == "" || group[".idx"].Name == "" {
			continue
		}
		p, err := s.reuseOrOpen(ctx, src, name, old[name], group[".idx"])
		if err != nil {
			if !warned && !errors.Is(err, fs.ErrNotExist) {
				s.Logger.WarnContext(ctx, "cannot open a pack", "pack", name, "error", err)
			}
			src.damage = errors.Join(src.damage, err)
			continue
		}
		p.Own, p.Files = src == s.own, group
		src.packs = append(src.packs, p)
	}
}

// reuseOrOpen returns a new reference to the pack that the last scan opened under a
// name, if its index is unchanged. Otherwise it opens the pack. old may be nil.
func (s *Store) reuseOrOpen(ctx context.Context, src *source, name string, old *Pack, index pack.FileInfo) (*Pack, error) {
	if old == nil || !sameFile(old.Files[".idx"], index) {
		return s.openPack(ctx, src.home, name)
	}
	old.refs.Add(1)
	return new(*old), nil
}
