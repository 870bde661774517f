package storage

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/pack/bundle"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
)

// ErrNoBundle means that a repository has no pack that is complete in itself.
var ErrNoBundle = errors.New("no pack can be offered as a bundle")

// Bundle is a git bundle that costs nothing to make: a header, followed by the
// repository's main pack as it is stored. It stays readable until Close, even if
// [Repository.GC] replaces the pack.
//
// The pack holds exactly what Refs and Others reach. Offer it only to someone
// who may have all of that.
type Bundle struct {
	// ETag is hexadecimal, and differs whenever any byte does.
	ETag string

	// Refs are the branches and tags in the header, as they were when the pack
	// was written. Others are the remaining refs of that time, and HEAD if it was
	// detached.
	Refs, Others []refs.Ref

	header []byte
	size   int64
	mu     sync.RWMutex
	pack   pack.File // Nil once closed.
}

// OpenBundle opens the main pack that [Repository.GC] wrote, as a bundle. The
// error matches [ErrNoBundle] if there is no such pack, or if it lacks some of its
// history. It does so with external blobs, with alternates, and in a shallow or
// partial clone.
func (r *Repository) OpenBundle(ctx context.Context) (*Bundle, error) {
	// A gc may delete the pack between our finding and opening it. That gc has
	// published the next main pack by then, so another attempt finds one.
	const attempts = 4
	for range attempts {
		b, err := r.openBundle(ctx)
		if !errors.Is(err, fs.ErrNotExist) {
			return b, err
		}
	}
	return nil, ErrNoBundle
}

// openBundle makes one attempt. The error matches [fs.ErrNotExist] if there is no
// main pack, or if it has just been deleted.
func (r *Repository) openBundle(ctx context.Context) (*Bundle, error) {
	v, err := r.local.Rescan(ctx)
	if err != nil {
		return nil, err
	}
	defer v.Release()
	notes := r.notes(ctx)
	files, err := notes.List(ctx)
	if err != nil {
		return nil, err
	}
	main := findMainPack(v.Packs, files)
	if main == nil {
		return nil, fs.ErrNotExist
	}
	tips, err := gc.ReadTips(ctx, notes, main.Pack)
	if errors.Is(err, object.ErrCorrupt) {
		return nil, fmt.Errorf("%w: %v", ErrNoBundle, err)
	}
	if err != nil {
		return nil, err
	}
	b, err := newBundle(tips, main.Checksum())
	if err != nil {
		return nil, err
	}
	b.pack, err = main.Home.Open(ctx, main.Name()+".pack")
	if err != nil {
		return nil, err
	}
	b.size = int64(len(b.header)) + b.pack.Size()
	return b, nil
}

// findMainPack returns the repository's own pack that has the newest tips file
// among files, or nil. A tips file lists the refs that gc wrote a pack for.
func findMainPack(packs []*local.Pack, files []pack.FileInfo) *local.Pack {
	var main *local.Pack
	var newest pack.FileInfo
	for _, f := range files {
		name, isTips := strings.CutSuffix(f.Name, gc.TipsExt)
		if !isTips {
			continue
		}
		for _, p := range packs {
			if p.Own && p.Name() == name && !f.ModTime.Before(newest.ModTime) {
				main, newest = p, f
			}
		}
	}
	return main
}

// newBundle returns the Bundle for the pack with these tips and this checksum. The
// caller adds the open pack and the size.
func newBundle(tips gc.Tips, checksum object.ID) (*Bundle, error) {
	b := new(Bundle)
	h := bundle.Header{Format: checksum.Format()}
	for _, tip := range tips.Refs {
		ref := refs.Ref{Name: tip.Name, ID: tip.ID}
		if strings.HasPrefix(ref.Name, "refs/heads/") || strings.HasPrefix(ref.Name, "refs/tags/") {
			b.Refs = append(b.Refs, ref)
			h.Refs = append(h.Refs, bundle.Ref{Name: ref.Name, ID: ref.ID})
		} else {
			b.Others = append(b.Others, ref)
		}
	}
	if !tips.Complete || len(b.Refs) == 0 {
		return nil, ErrNoBundle
	}
	var header bytes.Buffer
	_, err := h.WriteTo(&header)
	sum := sha256.Sum256(append(checksum.Bytes(), header.Bytes()...))
	b.header = header.Bytes()
	b.ETag = hex.EncodeToString(sum[:20])
	return b, err
}

// Size returns the length of the bundle.
func (b *Bundle) Size() int64 { return b.size }

// ReadAt implements [io.ReaderAt].
func (b *Bundle) ReadAt(p []byte, offset int64) (n int, err error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	packStart := int64(len(b.header))
	switch {
	case b.pack == nil:
		return 0, fs.ErrClosed
	case offset < 0:
		return 0, fs.ErrInvalid
	case offset >= b.size:
		return 0, io.EOF
	case offset < packStart:
		n = copy(p, b.header[offset:])
		if n == len(p) {
			return n, nil
		}
	}
	rest, err := b.pack.ReadAt(p[n:], offset+int64(n)-packStart)
	return n + rest, err
}

// Close lets go of the pack.
func (b *Bundle) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pack == nil {
		return nil
	}
	err := b.pack.Close()
	b.pack = nil
	return err
}
