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

// Files loads .gitattributes blobs, and caches them parsed. It is not safe for
// concurrent use.
type Files struct {
	// Read opens a blob. It returns nil and no error for a blob that is absent, which
	// then counts as having no rules.
	Read func(ctx context.Context, id object.ID) (*object.Reader, error)

	// Parsed, if set, is called with each file when it has been parsed.
	Parsed func(id object.ID, file *attributes.File)

	// Budget, if set, pays for the files and for the matching in a [Walker].
	Budget *patterncost.Budget

	// MaxSize limits the total bytes of the files along one path, and also the total
	// bytes of the cached files. Parsed, they take up to a hundred times as much memory.
	MaxSize int64

	cache     map[object.ID]cachedFile
	cacheSize int64 // The sum of the sizes in cache.
}

type cachedFile struct {
	file *attributes.File
	size int64 // Of the blob.
}

// Load returns the parsed blob id, or nil for the zero id. The directory that the
// file is in, dir, is used only in warnings and errors.
func (f *Files) Load(ctx context.Context, dir string, id object.ID) (*attributes.File, error) {
	if cached, ok := f.cache[id]; ok || id.IsZero() {
		// Even a cached file has a cost, since the caller goes through its lines again.
		return cached.file, f.Budget.Spend(cached.size / 16)
	}
	r, err := f.Read(ctx, id)
	if r == nil {
		return nil, err
	}
	name := path.Join(dir, AttributesFile)
	if r.Size >= attributes.MaxFileSize {
		warning := attributes.Warning{File: name, Cause: "ignored: the file is too large for git"}
		return &attributes.File{Warnings: []attributes.Warning{warning}}, r.Close()
	}
	if err := cmp.Or(f.checkSize(r.Size), f.Budget.Parse(r.Size)); err != nil {
		_ = r.Close()
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	data, err := local.ReadAll(r)
	if err != nil {
		return nil, err
	}
	file := attributes.Parse(name, data)
	f.remember(id, cachedFile{file, r.Size})
	if f.Parsed != nil {
		f.Parsed(id, file)
	}
	return file, nil
}

// remember adds a file to the cache. If it would not fit, the cache is emptied first.
func (f *Files) remember(id object.ID, file cachedFile) {
	if f.cache == nil || f.cacheSize+file.size > f.MaxSize {
		f.cache = map[object.ID]cachedFile{}
		f.cacheSize = 0
	}
	f.cache[id] = file
	f.cacheSize += file.size
}

func (f *Files) checkSize(size int64) error { return patterncost.CheckRules(size, f.MaxSize) }
