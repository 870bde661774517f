package pack

import (
	"cmp"
	"context"
	"io"
	"math/bits"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// Source opens an object. It may be called from several goroutines at once. A
// [Builder] trusts the content to match the id.
type Source func(ctx context.Context, id object.ID) (*object.Reader, error)

// BuildOptions adjusts [NewBuilder].
type BuildOptions struct {
	// RefDeltas names each delta's base by id, for a receiver that does not
	// know offset deltas.
	RefDeltas bool

	// Has, if set, reports whether the receiver has an object. The pack is then
	// thin: stored deltas against such objects are sent without them.
	Has func(object.ID) bool

	// Window is how many bases are tried for each new delta. The default is 10,
	// and a negative number makes no new deltas.
	Window int

	// Depth bounds chains of deltas. The default is 50. A longer chain that is
	// copied whole from one large pack keeps its length.
	Depth int

	// NoReuse compresses every object afresh.
	NoReuse bool

	// Verify checks the source packs' indexes, and the CRC-32 of each entry as
	// it is copied, even where a recent look found none damaged.
	// [Builder.Stage] always does; the receiver of a pack hashes it anyway.
	Verify bool

	// Cache, if set, gives [Builder.Write] one total of memory with all other
	// builders that name this Cache: 80 MiB for each core, beside the Cache's own
	// size. A builder then lets go of large objects while its writer is blocked, and
	// reads them again if it needs them. The pack is the same either way.
	Cache *Cache

	// Progress, if set, is told now and then how many objects are written.
	Progress func(stage string, done, total int64)

	fsSlot
}

// Stats describes a pack that was written.
type Stats struct {
	Checksum object.ID
	Objects  int
	Bytes    int64
	Reused   int // Entries copied as they were stored, deltas among them.
	Deltas   int // Deltas newly made.
}

// Hint brings together objects that are likely to make good deltas of each
// other. Those at one path have equal hints, and similar names have near ones.
type Hint uint64

// NameHint returns the hint for an entry of the tree whose hint is parent.
// A root tree's is zero.
func NameHint(parent Hint, name []byte) Hint {
	// The high half sorts by the end of the name, and the low half by the path.
	ending, path := uint32(0), uint32(parent)+1
	for _, c := range name {
		ending = ending>>2 + uint32(c)<<24
		path = (path ^ uint32(c)) * 16777619
	}
	return Hint(ending)<<32 | Hint(path)
}

// Builder writes a pack of chosen objects. It copies what is stored in other
// packs, and compresses only what it must. Each object may be added only once.
// The same calls give the same bytes. A Builder is not safe for concurrent use.
type Builder struct {
	format object.Format
	source Source
	opts   BuildOptions

	stored       []selection
	added, bases []hinted
	hints        []idHint
	count        int
}

type hinted struct {
	object.Info
	hint Hint
}

// NewBuilder returns an empty Builder. The source may be nil if [Builder.Add]
// and [Builder.AddBase] are not used.
func NewBuilder(f object.Format, src Source, opts *BuildOptions) *Builder {
	b := &Builder{format: f, source: src, opts: *cmp.Or(opts, &BuildOptions{})}
	b.opts.Window = max(cmp.Or(b.opts.Window, 10), 0)
	b.opts.Depth = min(max(cmp.Or(b.opts.Depth, 50), 0), 4095) // Git's own bound.
	return b
}

// AddStored adds objects of a pack: bit r%64 of ranks[r/64] stands for the one
// of rank r. The slice may be short. It is not copied, and must not change.
//
// A stored delta is reused if its base is added too, from wherever, or if the
// receiver has it. An object whose entry is damaged is read from the source.
func (b *Builder) AddStored(p *Pack, ranks []uint64) {
	s := selection{pack: p, ranks: ranks[:min(len(ranks), (p.Len()+63)/64)]}
	for i, word := range s.ranks {
		if beyond := 64*(i+1) - p.Len(); beyond > 0 {
			word <<= beyond
		}
		s.count += bits.OnesCount64(word)
	}
	if s.count > 0 {
		b.stored = append(b.stored, s)
		b.count += s.count
	}
}

// Add adds an object that is read from the source.
func (b *Builder) Add(info object.Info, hint Hint) {
	b.added = append(b.added, hinted{info, hint})
	b.count++
}

// SetHint gives the hint for a tree or blob added by [Builder.AddStored].
// Without one, it is never compared with what [Builder.AddBase] offers, nor, if
// it is in a large pack, taken as the base of a new delta.
func (b *Builder) SetHint(id object.ID, hint Hint) {
	b.hints = append(b.hints, idHint{hintKey(id), hint})
}

// AddBase offers an object that the receiver has as a base for those with the
// same hint, which makes the pack thin. It is read from the source if needed.
func (b *Builder) AddBase(info object.Info, hint Hint) {
	b.bases = append(b.bases, hinted{info, hint})
}

// Len returns the number of objects added.
func (b *Builder) Len() int { return b.count }

// Write writes the pack. It may be called again.
func (b *Builder) Write(ctx context.Context, w io.Writer) (Stats, error) {
	run := newBuild(ctx, b, w, false)
	err := run.write(ctx)
	return run.out.stats, err
}

// Stage writes the pack and its indexes into dir, for keeping. Unlike a pack
// for sending it is never thin, copied bytes are always verified, and more time
// goes into compression.
func (b *Builder) Stage(ctx context.Context, dir string) (*Staged, error) {
	fsys := vfs.In(&b.opts)
	file, err := createTemp(fsys, dir, "tmp_pack_")
	if err != nil {
		return nil, err
	}
	kept := *b
	kept.opts.Has, kept.bases, kept.opts.Verify = nil, nil, true
	run := newBuild(ctx, &kept, file, true)
	if err := run.write(ctx); err != nil {
		vfs.Discard(fsys, file)
		return nil, err
	}
	stats := run.out.stats
	return stage(fsys, file, stats.Bytes, stats.Checksum, newListing(b.format, run.out.index), true)
}
