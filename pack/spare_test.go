package pack

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

// onDamagedBase opens a pack of a damaged blob, a delta on it that makes next,
// and one on that.
func onDamagedBase(t *testing.T, base, next string, spare Source) *Pack {
	var h handPack
	h.ofs(h.ofs(h.blob([]byte(base)), splice(len(base), len(base)-1, next[len(base)-1:])), splice(len(next), 3, "last"))
	files := gitIndexes(t, gittest.Init(t), h.bytes())
	files[".pack"][h.offsets[1]-5] ^= 1
	return files.open(t, object.SHA1, &Options{Spare: spare, Cache: NewCache(0)})
}

func readByID(ctx context.Context, p *Pack, id object.ID) (*object.Reader, error) {
	pos, _ := p.Index().Find(id)
	return p.Read(ctx, pos)
}

func TestSpareStandsInForADamagedBase(t *testing.T) {
	for _, size := range []int{100, largeEntry + 100} {
		base := string(gittest.Noise(1, size))
		next := base[:size-1] + "next"
		p := onDamagedBase(t, base, next, blobSource(base))
		for _, content := range []string{next, next[:3] + "last"} {
			pos, _ := p.Index().Find(idOfBlob(content))
			info, err := p.Stat(t.Context(), pos)
			noError(t, err)
			typ, data, err := p.Bytes(t.Context(), pos)
			noError(t, err)
			if typ != object.TypeBlob || info.Type != typ || info.Size != int64(len(content)) || string(data) != content {
				t.Errorf("on a base of %d bytes: %v, and a %v of %d bytes", size, info, typ, len(data))
			}
		}
		left := map[object.ID]bool{idOfBlob(base): true, idOfBlob(next): true, idOfBlob(next[:3] + "last"): true}
		noError(t, p.Each(t.Context(), func(info object.Info, r io.Reader) error {
			data, err := io.ReadAll(r)
			if !left[info.ID] || idOfBlob(string(data)) != info.ID {
				t.Errorf("Each gave %v wrong, or twice", info)
			}
			delete(left, info.ID)
			return err
		}))
		if len(left) > 0 {
			t.Errorf("Each left out %v", left)
		}
	}
}

func TestSpareOfALaterBaseIsEnough(t *testing.T) {
	for _, size := range []int{100, largeEntry + 100} {
		base := string(gittest.Noise(1, size))
		next := base[:size-1] + "next"
		r, err := readByID(t.Context(), onDamagedBase(t, base, next, blobSource(next)), idOfBlob(next[:3]+"last"))
		noError(t, err)
		if data, err := io.ReadAll(r); string(data) != next[:3]+"last" {
			t.Errorf("got %q, %v", data, err)
		}
		noError(t, r.Close())
	}
}

// A repository asks this pack first, where a streamed base must fail at once.
func TestSpareOfAStreamedBase(t *testing.T) {
	gittest.Heavy(t)
	base := string(gittest.Noise(1, largeEntry)) + strings.Repeat("0", maxInMemory)
	next := base[:len(base)-1] + "next"
	var p *Pack
	p = onDamagedBase(t, base, next, func(ctx context.Context, id object.ID) (*object.Reader, error) {
		if r, err := readByID(ctx, p, id); err == nil {
			return r, nil
		}
		return blobSource(base)(ctx, id)
	})
	r, err := readByID(t.Context(), p, idOfBlob(next[:3]+"last"))
	noError(t, err)
	noError(t, r.Close())
}

func TestBadSpareLeavesTheDamage(t *testing.T) {
	const one, other = "the same but for 1", "the same but for 2"
	var a, b *Pack
	a = onDamagedBase(t, one, other, func(ctx context.Context, id object.ID) (*object.Reader, error) { return readByID(ctx, b, id) })
	b = onDamagedBase(t, other, one, func(ctx context.Context, id object.ID) (*object.Reader, error) { return readByID(ctx, a, id) })
	for name, p := range map[string]*Pack{
		"a cycle": a,
		"absent":  onDamagedBase(t, one, other, blobSource()),
		"wrong": onDamagedBase(t, one, other, func(ctx context.Context, _ object.ID) (*object.Reader, error) {
			return blobSource("The same but for 1")(ctx, idOfBlob("The same but for 1"))
		}),
	} {
		t.Run(name, func(t *testing.T) {
			_, err := readByID(t.Context(), p, idOfBlob(other))
			wantError(t, err, object.ErrCorrupt, "CRC-32")
		})
	}
}
