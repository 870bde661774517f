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

// Bundle is a repository's main pack behind a bundle's header. It stays
// readable until Close, even if [Repository.GC] replaces the pack.
//
// The pack holds exactly what Refs and Others reach. Offer it only to someone
// who may have all of that.
type Bundle struct {
	// ETag is hexadecimal, and differs whenever any byte does.
	ETag string

	// Refs are the branches and tags in the header, as they were when the pack
	// was written. Others are the rest of the refs then, and a detached HEAD.
	Refs, Others []refs.Ref

	header []byte
	size   int64
	mu     sync.RWMutex
	pack   pack.File // Nil once closed.
}

// OpenBundle opens the main pack that [Repository.GC] wrote, as a bundle. The
// error matches [ErrNoBundle] if there is none, or if it lacks some of its
// history: as with external blobs, alternates, and shallow or partial clones.
func (r *Repository) OpenBundle(ctx context.Context) (*Bundle, error) {
	for tries := 3; ; tries-- {
		// A gc that retires one pack has published the next.
		if b, err := r.openBundle(ctx); !errors.Is(err, fs.ErrNotExist) {
			return b, err
		} else if tries == 0 {
			return nil, ErrNoBundle
		}
	}
}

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
	var main *local.Pack
	var newest pack.FileInfo
	for _, f := range files {
		name, ok := strings.CutSuffix(f.Name, gc.TipsExt)
		for i := 0; ok && i < len(v.Packs); i++ {
			if p := v.Packs[i]; p.Own && p.Name() == name && !f.ModTime.Before(newest.ModTime) {
				main, newest = p, f
			}
		}
	}
	if main == nil {
		return nil, fs.ErrNotExist
	}
	tips, err := gc.ReadTips(ctx, notes, main.Pack)
	if errors.Is(err, object.ErrCorrupt) {
		return nil, fmt.Errorf("%w: %v", ErrNoBundle, err)
	} else if err != nil {
		return nil, err
	}
	b, err := newBundle(tips, main.Checksum())
	if err != nil {
		return nil, err
	} else if b.pack, err = main.Home.Open(ctx, main.Name()+".pack"); err != nil {
		return nil, err
	}
	b.size = int64(len(b.header)) + b.pack.Size()
	return b, nil
}

func newBundle(tips gc.Tips, checksum object.ID) (*Bundle, error) {
	b, h := new(Bundle), bundle.Header{Format: checksum.Format()}
	for _, tip := range tips.Refs {
		ref := refs.Ref{Name: tip.Name, ID: tip.ID}
		if strings.HasPrefix(ref.Name, "refs/heads/") || strings.HasPrefix(ref.Name, "refs/tags/") {
			b.Refs, h.Refs = append(b.Refs, ref), append(h.Refs, bundle.Ref{Name: ref.Name, ID: ref.ID})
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
	b.header, b.ETag = header.Bytes(), hex.EncodeToString(sum[:20])
	return b, err
}

// Size returns the length of the bundle.
func (b *Bundle) Size() int64 { return b.size }

// ReadAt implements [io.ReaderAt].
func (b *Bundle) ReadAt(p []byte, offset int64) (n int, err error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	start := int64(len(b.header))
	switch {
	case b.pack == nil:
		return 0, fs.ErrClosed
	case offset < 0:
		return 0, fs.ErrInvalid
	case offset >= b.size:
		return 0, io.EOF
	case offset < start:
		if n = copy(p, b.header[offset:]); n == len(p) {
			return n, nil
		}
	}
	rest, err := b.pack.ReadAt(p[n:], offset+int64(n)-start)
	return n + rest, err
}

// Close lets go of the pack.
func (b *Bundle) Close() (err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pack != nil {
		err, b.pack = b.pack.Close(), nil
	}
	return err
}
