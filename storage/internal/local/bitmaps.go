package local

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/format/midx"
)

const midxFile = "multi-pack-index"

// Bitmaps are the reachability bitmaps of some of a View's packs.
type Bitmaps struct {
	*bitmap.Index
	First object.ID // The checksum of a pack whose ranks are the first bits, if any is.
}

// bitmapFile is a file that may hold Bitmaps.
type bitmapFile struct {
	pack.FileInfo
	home  pack.Store
	packs []*Pack // The one that it describes, or all that its multi-pack-index may name.
	multi bool
}

// Bitmaps returns the first bitmaps that pass verification, or nil. They are
// valid for as long as the View is, under a vfs.Guard.
func (v *View) Bitmaps(ctx context.Context) *Bitmaps {
	if v.Base != nil {
		return v.Base.Bitmaps(ctx)
	}
	s, files := v.store, v.bitmapFiles()
	var stamp []byte
	for _, d := range v.dirs { // A multi-pack-index appears after its bitmaps.
		if i, ok := slices.BinarySearchFunc(d.files, midxFile, func(f pack.FileInfo, name string) int { return strings.Compare(f.Name, name) }); ok {
			stamp = fmt.Appendln(stamp, d.files[i].Size, d.files[i].ModTime.UnixNano())
		}
	}
	for _, f := range files {
		stamp = fmt.Appendln(stamp, f.Name, f.Size, f.ModTime.UnixNano())
		if !f.multi {
			stamp = fmt.Appendln(stamp, f.packs[0].serial)
		}
	}
	return s.bitmaps.get(v, string(stamp), func(m *mappings) (b *Bitmaps, final bool) {
		final = true
		for _, f := range files {
			load := func() (err error) {
				b, err = f.load(ctx, m)
				return err
			}
			if s.tryIndex(ctx, f.Name, m, &final, load) {
				return b, final
			}
		}
		return nil, final
	})
}

// bitmapFiles lists the candidates, those that should cover most first.
func (v *View) bitmapFiles() (files []bitmapFile) {
	for _, d := range v.dirs {
		for _, f := range d.files { // Sorted, so these come before the packs.
			if f.Name > midxFile+"." {
				break
			}
			if ext := path.Ext(f.Name); len(d.packs) > 0 && strings.HasPrefix(f.Name, midxFile+"-") && (ext == bitmap.GitExt || ext == bitmap.SidecarExt) {
				files = append(files, bitmapFile{f, d.packs[0].Home, d.packs, true})
			}
		}
	}
	for i, p := range v.Packs {
		for _, ext := range []string{bitmap.GitExt, bitmap.SidecarExt} {
			if p.Has(ext) {
				files = append(files, bitmapFile{p.Files[ext], p.Home, v.Packs[i : i+1], false})
			}
		}
	}
	return files
}

func (f *bitmapFile) load(ctx context.Context, m *mappings) (b *Bitmaps, err error) {
	var subject bitmap.Subject
	b = new(Bitmaps)
	if f.multi {
		subject, b.First, err = f.loadMIDX(ctx, m)
	} else {
		b.First = f.packs[0].Checksum()
		subject, err = PackSubject(f.packs[0].Pack)
	}
	if err != nil {
		return nil, err
	}
	data, err := m.open(ctx, f.home, f.Name)
	if err == nil {
		b.Index, err = bitmap.Parse(data, subject)
	}
	return b, err
}

// loadMIDX also returns the checksum of the preferred pack. A pack that is gone
// makes the index stale, though its sets would still be true.
func (f *bitmapFile) loadMIDX(ctx context.Context, m *mappings) (_ bitmap.Subject, first object.ID, err error) {
	data, err := m.open(ctx, f.home, midxFile)
	if err != nil {
		return nil, first, err
	}
	index, err := midx.Parse(f.packs[0].Checksum().Format(), data)
	if err == nil {
		err = index.Verify()
	}
	if err != nil {
		return nil, first, err
	}
	subject, err := MultiSubject(index)
	if err != nil {
		return nil, first, err
	}
	order, _ := index.Order()
	for i, name := range index.Packs() {
		at, ok := slices.BinarySearchFunc(f.packs, name, func(p *Pack, name string) int { return strings.Compare(p.Name(), name) })
		if !ok {
			return nil, first, fmt.Errorf("%w: %s names %s, which is gone", object.ErrCorrupt, midxFile, name)
		}
		if i == order.Preferred() {
			if start, end := order.Span(i); start == 0 && end == f.packs[at].Len() && f.packs[at].Index().Verify() == nil {
				first = f.packs[at].Checksum()
			}
		}
	}
	return subject, first, nil
}

func (m *mappings) open(ctx context.Context, home pack.Store, name string) ([]byte, error) {
	f, err := home.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	m.unmap = append(m.unmap, f.Close)
	return f.Map()
}

type packSubject struct {
	*pack.Index
	*pack.Order
	checksum object.ID
}

func (s packSubject) Checksum() object.ID { return s.checksum }

// PackSubject returns a pack as bitmaps see it. One damaged offset in its index
// would change the order, and so the meaning of many bits.
func PackSubject(p *pack.Pack) (bitmap.Subject, error) {
	if err := p.Index().Verify(); err != nil {
		return nil, err
	}
	order, err := p.Order()
	return packSubject{p.Index(), order, p.Checksum()}, err
}

// MultiSubject returns a multi-pack-index as bitmaps see it.
func MultiSubject(index *midx.Index) (bitmap.Subject, error) {
	order, ok := index.Order()
	if !ok {
		return nil, fmt.Errorf("%s without an order of objects: %w", midxFile, errors.ErrUnsupported)
	}
	return struct {
		*midx.Index
		ranking
	}{index, order}, nil
}

type ranking interface {
	Pos(rank int) int
	Rank(pos int) int
}
