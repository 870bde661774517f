package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"

	"github.com/gitkeel/gitkeel/internal/dotgit"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/gitmodules"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/repodir/scratch"
	"github.com/gitkeel/gitkeel/storage/internal/walk/connect"
)

// Quarantine holds the packs of a push or a fetch until they have been
// checked. The repository sees nothing of them before [Quarantine.Publish].
//
// Calls of AddPack may overlap. Call the other methods only once those have returned.
type Quarantine struct {
	repo *Repository
	view *Repository

	confined *confinement // Nil unless gitkeel.reachableOnly is set.

	mu     sync.Mutex
	dir    *scratch.Dir // Made for the first pack.
	packs  []*incoming
	links  *connect.Links
	bases  []object.ID // Blobs that completed a thin pack, and may be external.
	writer *writer     // Set from the first check until Publish or Close.

	// packFailed is the error of an AddPack that failed halfway. The links may then
	// name objects that the quarantine does not hold.
	packFailed error

	// unusable says why the quarantine can only be closed.
	unusable error

	// These record what has passed Check.
	checkedTips    map[object.ID]bool
	takenAsShallow map[object.ID]bool // Commits that were taken to have no parents.
	parentsFound   map[object.ID]bool // Shallow commits whose parents were found.
}

// incoming is a pack in a quarantine.
type incoming struct {
	*pack.Staged
	open     *local.Pack
	promisor bool
}

// Quarantine starts receiving objects. The caller closes it.
func (r *Repository) Quarantine(ctx context.Context) (*Quarantine, error) {
	if err := r.writable(); err != nil {
		return nil, err
	}
	view := r.view(quarantineView, r.local.Overlay())
	q := &Quarantine{
		repo:           r,
		view:           view,
		links:          connect.NewLinks(r.format),
		checkedTips:    idSet(),
		takenAsShallow: idSet(),
		parentsFound:   idSet(),
	}
	var err error
	if q.confined, err = q.confine(ctx); err != nil {
		return nil, err
	}
	return q, ctx.Err()
}

// Repository returns a read-only view that has the quarantined objects too. It
// is valid until Publish or Close, and never asks a promisor remote.
func (q *Quarantine) Repository() *Repository { return q.view }

// beginWrite keeps maintenance from deleting any object until endWrite. Later calls
// return the same writer.
func (q *Quarantine) beginWrite(ctx context.Context) (context.Context, *writer, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.unusable != nil {
		return nil, nil, q.unusable
	}
	if q.writer == nil {
		_, w, err := q.repo.beginWrite(ctx)
		if err != nil {
			return nil, nil, err
		}
		q.writer = w
	}
	return q.writer.write.inside(ctx), q.writer, nil
}

// endWrite ends the quarantine's use. After it, only Close works.
func (q *Quarantine) endWrite(ctx context.Context) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.unusable = fmt.Errorf("the quarantine has been published or closed: %w", fs.ErrClosed)
	if q.writer != nil {
		q.writer.end(ctx)
		q.writer = nil
	}
}

// Close throws away whatever has not been published.
func (q *Quarantine) Close() error {
	q.endWrite(context.Background())
	if q.confined != nil {
		q.confined.close()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.view.local.Close()
	for _, p := range q.packs {
		p.Discard()
	}
	dir := q.dir
	q.packs, q.dir = nil, nil
	if dir == nil {
		return nil
	}
	return dir.Remove()
}

// AddPackOptions adjust [Quarantine.AddPack].
type AddPackOptions struct {
	MaxSize  int64 // Of the pack as it arrives; 0 for no limit.
	Fsck     bool  // Refuse objects that git's fsckObjects would.
	Promisor bool  // It is from a promisor remote, and may name absent objects.
	Progress func(Progress)
}

// PackInfo describes a pack that has been received.
type PackInfo struct {
	Checksum object.ID
	Objects  int
	Size     int64
}

// AddPack reads and indexes one pack, which may be thin. It does not wait for
// the end of r, and if that is a [bufio.Reader] takes nothing past the pack.
func (q *Quarantine) AddPack(ctx context.Context, r io.Reader, opts *AddPackOptions) (PackInfo, error) {
	o := *cmp.Or(opts, &AddPackOptions{})
	dir, err := q.directory()
	if err != nil {
		return PackInfo{}, err
	}
	v := &visitor{q: q, opts: &o}
	limits := &q.repo.opts.Limits
	staged, err := pack.Ingest(ctx, r, q.repo.format, dir, vfs.On(q.repo.fs, &pack.IndexOptions{
		Base:             q.base,
		Visit:            v.visit,
		Progress:         stages(o.Progress),
		RejectDuplicates: o.Fsck,
		MaxSize:          unlimitedIfNegative(cmp.Or(o.MaxSize, -1)),
		MaxObjects:       unlimitedIfNegative(limits.MaxObjects),
		MaxObjectSize:    unlimitedIfNegative(limits.MaxObjectSize),
		MaxDeltaDepth:    unlimitedIfNegative(limits.MaxDeltaDepth),
		MaxExpansion:     unlimitedIfNegative(limits.MaxExpansion),
	}))
	if err == nil {
		err = q.admit(ctx, dir, staged, v)
	}
	if err != nil {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.packFailed = err
		return PackInfo{}, err
	}
	return PackInfo{Checksum: staged.Checksum, Objects: staged.Objects, Size: staged.Size}, nil
}

func stages(report func(Progress)) func(string, int64, int64) {
	if report == nil {
		return nil
	}
	return func(stage string, done, total int64) { report(Progress{stage, done, total}) }
}

func (r *Repository) scratchDir() (*scratch.Dir, error) {
	r.swept.Do(func() { scratch.Sweep(r.fs, r.local.Dir) })
	// A cluster's node may have lost the directory, or have had no room to make it.
	if err := vfs.MkdirAll(r.fs, r.local.Dir); err != nil {
		return nil, err
	}
	return scratch.New(r.fs, r.local.Dir)
}

func (q *Quarantine) directory() (_ string, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.unusable != nil {
		return "", q.unusable
	}
	if q.dir == nil {
		if q.dir, err = q.repo.scratchDir(); err != nil {
			return "", err
		}
	}
	return q.dir.Path, nil
}

// peek reads an object that an incoming one names.
func (q *Quarantine) peek(ctx context.Context, id object.ID) (*object.Reader, error) {
	if q.confined != nil {
		if err := q.confined.admits(ctx, id); err != nil {
			return nil, err
		}
	}
	return q.view.peek(ctx, id)
}

// base supplies what a thin pack lacks.
func (q *Quarantine) base(ctx context.Context, id object.ID) (*object.Reader, error) {
	r, err := q.peek(ctx, id)
	if err == nil && r.Type == object.TypeBlob {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.bases = append(q.bases, id)
	}
	return r, err
}

// admit adds an indexed pack to the view, and checks the .gitmodules files in it.
func (q *Quarantine) admit(ctx context.Context, dir string, staged *pack.Staged, v *visitor) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if staged.Objects == 0 || slices.ContainsFunc(q.packs, func(p *incoming) bool { return p.Name == staged.Name }) {
		return nil // Its files go with the directory.
	}
	open, err := q.view.local.Add(ctx, vfs.On(q.repo.fs, pack.OpenDir(ctx, dir)), staged.Name, v.opts.Promisor)
	if err != nil {
		return err
	}
	for _, id := range v.modules {
		if err := q.checkModules(ctx, id, v.opts.Promisor); err != nil {
			q.unusable = fmt.Errorf("the quarantine shows a pack that it refused: %w", err)
			return err
		}
	}
	q.packs = append(q.packs, &incoming{staged, open, v.opts.Promisor})
	return nil
}

// visitor sees each object of one pack as it is indexed.
type visitor struct {
	q    *Quarantine
	opts *AddPackOptions

	mu      sync.Mutex
	modules []object.ID // The .gitmodules blobs to check.
}

func (v *visitor) visit(info object.Info, content, base []byte) error {
	if v.opts.Fsck {
		if err := v.fsck(info, content, base); err != nil {
			return err
		}
	}
	return v.q.links.Visit(info, content, base, v.opts.Promisor)
}

func (v *visitor) fsck(info object.Info, content, base []byte) error {
	f := v.q.repo.format
	for _, p := range object.Check(f, info.Type, content) {
		if p.Severity >= object.Warning {
			return fmt.Errorf("%s %s: %s", info.Type, info.ID, p)
		}
	}
	if info.Type != object.TypeTree {
		return nil
	}
	for s := object.ScanTreeChanges(f, content, base); s.Next(); {
		if dotgit.IsModules(s.Name()) {
			v.mu.Lock()
			v.modules = append(v.modules, s.ID())
			v.mu.Unlock()
		}
	}
	return nil
}

func (q *Quarantine) checkModules(ctx context.Context, id object.ID, mayLack bool) error {
	r, err := q.peek(ctx, id)
	if errors.Is(err, object.ErrNotFound) && mayLack {
		return nil
	}
	if err != nil {
		return fmt.Errorf("gitmodulesMissing: %w", err)
	}
	if r.Type != object.TypeBlob || r.Size > gitmodules.MaxSize {
		_ = r.Close()
		return fmt.Errorf("%s %s: gitmodulesBlob: .gitmodules is not a file of reasonable size", r.Type, id)
	}
	data, err := local.ReadAll(r)
	if err != nil {
		return err
	}
	if problem, bad := gitmodules.Check(data); bad {
		return fmt.Errorf("blob %s: %s", id, problem)
	}
	return nil
}
