package route

import (
	"cmp"
	"context"
	"fmt"
	"path"

	"github.com/gitkeel/gitkeel/attributes"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/odb/patterncost"
)

// Files loads .gitattributes blobs. It is not safe for concurrent use.
type Files struct {
	// Read returns nil for a blob that is not to be had.
	Read func(ctx context.Context, id object.ID) (*object.Reader, error)

	// Parsed, if set, is told of each file when it is read.
	Parsed func(id object.ID, file *attributes.File)

	// Budget, if set, pays for the files and for the matching in a [Walker].
	Budget *patterncost.Budget

	// MaxSize limits the bytes of the files along one path, and of those that
	// are kept. Parsed, they take up to a hundred times as much.
	MaxSize int64

	parsed map[object.ID]parsed
	kept   int64
}

type parsed struct {
	file *attributes.File
	size int64
}

// Load parses a blob. The directory is for warnings. The zero id gives nil.
func (f *Files) Load(ctx context.Context, dir string, id object.ID) (*attributes.File, error) {
	if p, ok := f.parsed[id]; ok || id.IsZero() {
		return p.file, f.Budget.Spend(p.size / 16) // Its lines are about to be gone through again.
	}
	r, err := f.Read(ctx, id)
	if r == nil {
		return nil, err
	}
	name := path.Join(dir, AttributesFile)
	if r.Size >= attributes.MaxFileSize {
		return &attributes.File{Warnings: []attributes.Warning{{File: name, Cause: "ignored: the file is too large for git"}}}, r.Close()
	} else if err := cmp.Or(f.fits(r.Size), f.Budget.Parse(r.Size)); err != nil {
		_ = r.Close()
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	data, err := local.ReadAll(r)
	if err != nil {
		return nil, err
	}
	if f.kept += r.Size; f.parsed == nil || f.kept > f.MaxSize {
		f.parsed, f.kept = map[object.ID]parsed{}, r.Size
	}
	file := attributes.Parse(name, data)
	if f.parsed[id] = (parsed{file, r.Size}); f.Parsed != nil {
		f.Parsed(id, file)
	}
	return file, nil
}

func (f *Files) fits(size int64) error { return patterncost.CheckRules(size, f.MaxSize) }
