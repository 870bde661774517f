package gc

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/format/midx"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// MIDXFile is the name of the multi-pack-index, and starts those of its bitmaps.
const MIDXFile = "multi-pack-index"

// Building bitmaps reads every tree. So in a repository with more than
// smallRepository objects, they are built again only when they lack at least one
// object in every staleShare.
const (
	smallRepository = 1 << 14
	staleShare      = 64
)

// index writes or removes bitmaps and the multi-pack-index, so that none of them
// names a pack that is about to go.
func (g *run) index(ctx context.Context) error {
	v, err := g.Store.Rescan(ctx)
	if err != nil {
		return err
	}
	defer v.Release()
	if err := g.removeMIDXChain(); err != nil {
		return err
	}
	packs := g.staying(v)
	sound, err := g.soundMIDX(ctx, packs)
	if err != nil {
		return err
	}
	// Bitmaps need every commit and tree in the repository's own packs.
	canBuild := !g.NoBitmaps && !g.Partial && len(g.Source.Shallow) == 0 && len(v.Loose) == 1 && len(packs) > 0 && len(g.Refs) > 0
	if canBuild && (!sound || g.full || outgrown(v.Bitmaps(ctx), packs)) {
		if err := g.writeBitmaps(ctx, v, packs); !errors.Is(err, reach.ErrIncomplete) {
			return err
		}
	}
	if sound {
		return nil
	}
	return g.retireMIDX(ctx)
}

// removeMIDXChain removes git's incremental multi-pack-index if any pack is going.
// gitkeel neither reads nor updates it. The list of its layers goes first.
func (g *run) removeMIDXChain() error {
	if len(g.rolled) == 0 {
		return nil
	}
	dir := g.path("pack", MIDXFile+".d")
	err := g.FS.Remove(filepath.Join(dir, MIDXFile+"-chain"))
	if err == nil {
		err = g.FS.SyncDir(dir)
	}
	if err != nil && !vfs.Absent(err) {
		return err
	}
	return vfs.RemoveAll(g.FS, dir)
}

// staying returns the packs that will hold the live objects, fullest first.
func (g *run) staying(v *local.View) (packs []*local.Pack) {
	names := map[string]bool{}
	for _, p := range slices.Concat(g.packs[plain], g.packs[promisor], g.packs[kept]) {
		names[p.Name()] = !g.rolled[p]
	}
	for name, c := range g.published {
		names[name] = c != cruft
	}
	for _, p := range v.Packs {
		if p.Own && names[p.Name()] && p.Len() > 0 {
			packs = append(packs, p)
		}
	}
	return packs
}

// soundMIDX reports whether the multi-pack-index is absent, or is undamaged and
// names only some of packs.
func (g *run) soundMIDX(ctx context.Context, packs []*local.Pack) (bool, error) {
	data, err := ReadFile(ctx, g.Store.Home, MIDXFile)
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	m, damage := midx.Parse(g.Store.Format, data)
	return damage == nil && m.Verify() == nil && !slices.ContainsFunc(m.Packs(), func(name string) bool {
		return !slices.ContainsFunc(packs, func(p *local.Pack) bool { return p.Name() == name })
	}), nil
}

// outgrown reports whether bitmaps lack enough objects to be worth building again.
func outgrown(b *local.Bitmaps, packs []*local.Pack) bool {
	if b == nil {
		return true
	}
	total, missed := 0, 0
	for _, p := range packs {
		total += p.Len()
		for pos := 0; p.Checksum() != b.First && pos < p.Len(); pos++ {
			if _, ok := b.Bit(p.Index().ID(pos)); !ok {
				missed++
			}
		}
	}
	return missed > 0 && (total <= smallRepository || missed >= total/staleShare)
}

// writeBitmaps writes the bitmaps of a single pack. For several packs it writes a
// multi-pack-index and the bitmaps of that.
func (g *run) writeBitmaps(ctx context.Context, v *local.View, packs []*local.Pack) error {
	g.Progress("Building bitmaps", 0, 0)
	name, subject, index, err := g.subject(packs)
	if err != nil {
		return err
	}
	src := g.Source
	src.View = v
	data, ext, err := reach.BuildBitmaps(ctx, src, subject, g.Tips())
	if err != nil {
		return err
	}
	files := append([]pack.Upload{upload(name+ext, data)}, index...)
	if err := g.Store.Home.Publish(ctx, files); err != nil {
		return err
	}
	g.Progress("Building bitmaps", 1, 1)
	if len(index) > 0 {
		return g.retireMIDX(ctx, MIDXFile, name+ext)
	}
	other := map[string]string{bitmap.GitExt: bitmap.SidecarExt, bitmap.SidecarExt: bitmap.GitExt}[ext]
	if packs[0].Has(other) {
		err = g.Store.Home.Retire(ctx, []string{name + other})
	}
	return cmp.Or(err, g.retireMIDX(ctx))
}

// subject returns what bitmaps of some packs describe, what they are named
// after, and the multi-pack-index if they need one.
func (g *run) subject(packs []*local.Pack) (name string, _ bitmap.Subject, index []pack.Upload, _ error) {
	if len(packs) == 1 {
		subject, err := local.PackSubject(packs[0].Pack)
		return packs[0].Name(), subject, nil, err
	}
	list := make([]midx.Pack, len(packs))
	for i, p := range packs {
		list[i] = midx.Pack{Name: p.Name(), Index: p.Index()}
	}
	var file bytes.Buffer
	checksum, err := midx.Write(&file, g.Store.Format, list)
	if err != nil {
		return "", nil, nil, err
	}
	m, err := midx.Parse(g.Store.Format, file.Bytes())
	if err != nil {
		return "", nil, nil, err
	}
	subject, err := local.MultiSubject(m)
	return MIDXName(checksum), subject, []pack.Upload{upload(MIDXFile, file.Bytes())}, err
}

// MIDXName returns the name, without an extension, of a multi-pack-index's bitmaps.
func MIDXName(checksum object.ID) string { return MIDXFile + "-" + checksum.String() }

// retireMIDX removes the multi-pack-index and every file named after one, except
// the given files.
func (g *run) retireMIDX(ctx context.Context, except ...string) error {
	files, err := g.Store.Home.List(ctx)
	var names []string
	for _, f := range files {
		if (f.Name == MIDXFile || strings.HasPrefix(f.Name, MIDXFile+"-")) && !slices.Contains(except, f.Name) {
			names = append(names, f.Name)
		}
	}
	if len(names) == 0 {
		return err
	}
	return g.Store.Home.Retire(ctx, names)
}
