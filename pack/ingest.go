package pack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// IndexOptions adjusts [Ingest] and [IndexFile]. A limit of zero takes its
// default, and exceeding a limit gives a [*LimitError].
type IndexOptions struct {
	// Base supplies the delta bases that a thin pack leaves out, which Ingest
	// then appends. For a base that it lacks, its error must match
	// [object.ErrNotFound].
	Base func(ctx context.Context, id object.ID) (*object.Reader, error)

	// Visit sees every object except appended bases, from many goroutines at
	// once, and its error ends the indexing. Content is nil for a blob. Base is
	// nil, or the content of a delta base that is visited too. Both are valid
	// only during the call.
	Visit func(info object.Info, content, base []byte) error

	// Progress is told of the stages "Receiving objects" and then, if any are
	// left, "Resolving deltas". Calls come one at a time.
	Progress func(stage string, done, total int64)

	// RejectDuplicates refuses a pack that holds an object twice, as git's
	// --strict does. Without it, such a pack is refused only if a delta names
	// that object by id, as in git.
	RejectDuplicates bool

	// MaxSize limits the bytes of the pack. The default is 128 GiB.
	MaxSize int64

	// MaxObjects limits the objects, each of which takes about 100 bytes of
	// memory. The default is 50 million.
	MaxObjects int64

	// MaxObjectSize limits the bytes of a commit, tree or tag, which unlike a
	// blob is held in memory. The default is 100 MiB.
	MaxObjectSize int64

	// MaxDeltaDepth limits the length of a chain of deltas. The default is
	// 10,000; git writes at most 4,095.
	MaxDeltaDepth int64

	// MaxExpansion limits the total size of the objects that the deltas make. It
	// is a multiple of the input: the size of the pack and its thin bases, which
	// counts as at least 256 KiB. The default is 10,000.
	MaxExpansion int64

	fsSlot
}

func (o *IndexOptions) withDefaults() IndexOptions {
	d := *cmp.Or(o, &IndexOptions{})
	d.MaxSize = cmp.Or(d.MaxSize, 128<<30)
	d.MaxObjects = min(cmp.Or(d.MaxObjects, 50e6), math.MaxInt32/2) // With room for appended bases.
	d.MaxObjectSize = cmp.Or(d.MaxObjectSize, 100<<20)
	d.MaxDeltaDepth = cmp.Or(d.MaxDeltaDepth, 10_000)
	d.MaxExpansion = cmp.Or(d.MaxExpansion, 10_000)
	if d.Progress == nil {
		d.Progress = func(string, int64, int64) {}
	}
	return d
}

// minRevObjects is the size of the smallest pack that Ingest gives a reverse
// index. Below it, sorting on open is cheaper than syncing another file.
const minRevObjects = 1000

// Ingest reads a pack from r, checks and indexes it on all cores, and stages it
// in dir, which must exist and be private to the caller. If it fails it leaves
// nothing behind.
//
// It never waits for the end of r. If r is a [*bufio.Reader], which should be
// a large one, it consumes nothing past the pack.
func Ingest(ctx context.Context, r io.Reader, f object.Format, dir string, opts *IndexOptions) (*Staged, error) {
	o := opts.withDefaults()
	fsys := vfs.In(&o)
	file, err := createTemp(fsys, dir, "tmp_pack_")
	if err != nil {
		return nil, err
	}
	ix := &indexer{opts: o, format: f, file: file, temp: tempDir{fsys, dir}}
	w := &writeBehind{file: file}
	l, err := ix.run(ctx, r, w)
	err = cmp.Or(err, w.wait())
	if err == nil {
		_, err = file.WriteAt(ix.checksum.Bytes(), ix.end)
	}
	if err != nil {
		vfs.Discard(fsys, file)
		return nil, fmt.Errorf("index pack: %w", err)
	}
	return stage(fsys, file, ix.end+int64(f.Size()), ix.checksum, l, len(l.entries) >= minRevObjects)
}

// IndexFile checks a pack file and durably writes its index, as "git
// index-pack" does. It returns the pack's checksum. It never changes the pack,
// and so refuses a thin one.
func IndexFile(ctx context.Context, packPath, idxPath string, f object.Format, opts *IndexOptions) (object.ID, error) {
	o := opts.withDefaults()
	fsys, dir := vfs.In(&o), filepath.Dir(idxPath)
	file, err := vfs.Open(fsys, packPath)
	if err != nil {
		return object.ID{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return object.ID{}, err
	}
	if other, err := fsys.Stat(idxPath); err == nil && vfs.SameFile(info, other) {
		return object.ID{}, errors.New(idxPath + ": the index would replace its own pack")
	}
	ix := &indexer{opts: o, format: f, file: file, temp: tempDir{fsys, dir}}
	ix.opts.Base = nil
	l, err := ix.run(ctx, file, io.Discard)
	if err == nil && ix.end+int64(f.Size()) != info.Size() {
		err = corruptf("pack has junk at its end")
	}
	if err != nil {
		return object.ID{}, fmt.Errorf("%s: %w", packPath, err)
	}
	idx, err := createTemp(fsys, dir, "tmp_idx_")
	if err != nil {
		return object.ID{}, err
	}
	if err := l.writeIndex(idx, ix.checksum); err != nil {
		vfs.Discard(fsys, idx)
		return object.ID{}, err
	}
	return ix.checksum, vfs.Commit(fsys, idx, idxPath)
}
