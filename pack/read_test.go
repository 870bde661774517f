package pack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

func TestReadsWhatGitWrites(t *testing.T) {
	bothFormats(t, func(t *testing.T, f object.Format, repo *gittest.Repo) {
		ofs := gitPacks(repo, "--delta-base-offset")
		noRev := gitIndexes(t, repo, ofs)
		delete(noRev, ".rev")
		for name, s := range map[string]fixtureStore{
			"id deltas":      {files: gitIndexes(t, repo, gitPacks(repo))},
			"no rev":         {files: noRev},
			"index v1":       {files: gitIndexes(t, repo, ofs, "--index-version=1")},
			"64-bit offsets": {files: gitIndexes(t, repo, ofs, "--index-version=2,1000")},
			"not mapped":     {files: noRev, reads: new(atomic.Int64)},
		} {
			for _, budget := range []int64{0, 20 << 10, 1 << 20} {
				p := openFixture(t, s, name, f, &Options{Cache: NewCache(budget)})
				noError(t, errors.Join(readEveryWay(t, p), p.Verify(t.Context())))
				o, err := p.Order()
				noError(t, err)
				ids := repo.Objects()
				if p.Len() != len(ids) {
					t.Fatalf("%s: %d objects, want %d", name, p.Len(), len(ids))
				}
				for i, hex := range ids {
					id, _ := f.ParseID(hex)
					pos, ok := p.Index().Find(id)
					if rank := o.Rank(pos); !ok || pos != i || o.Pos(rank) != pos || o.Offset(rank) != p.Index().Offset(pos) || o.Offset(rank) >= o.Offset(rank+1) {
						t.Fatalf("%s: %s is at %d, rank %d, found %t", name, id, pos, rank, ok)
					}
				}
			}
		}
	})
}

// smallChain is a pack of a blob of 200 bytes, with n deltas in a row on it.
func smallChain(t *testing.T, n int) packFiles {
	var h handPack
	h.chain(h.blob(gittest.Noise(1, 200)), 200, n)
	files, err := ingested(t, object.SHA1, h.bytes(), nil)
	noError(t, err)
	return files
}

func TestFlippedBitIsNeverGoodData(t *testing.T) {
	gittest.Heavy(t)
	var h handPack
	h.ofs(h.blob([]byte("the first blob")), splice(14, 10, "delta"))
	h.chain(h.blob([]byte("a second blob!")), 14, 2)
	h.ref(idOfBlob("the first blob"), splice(14, 4, "other"))
	repo := gittest.Init(t)
	for _, version := range []string{"1", "2"} {
		files := gitIndexes(t, repo, h.bytes(), "--index-version="+version)
		sound := slices.Clone(files[".idx"])
		for ext, data := range files {
			for i := range data {
				for b := range 8 {
					bit := byte(1) << b
					if ext != ".pack" && b != i%8 {
						continue
					}
					data[i] ^= bit
					if readDamaged(t, files, sound, ext == ".rev"); t.Failed() {
						t.Fatalf("with bit %#x of byte %d of %s flipped, index version %s", bit, i, ext, version)
					}
					data[i] ^= bit
				}
			}
		}
	}
}

func readDamaged(t *testing.T, files packFiles, soundIndex []byte, harmless bool) {
	p, err := Open(t.Context(), fixtureStore{files: files}, "p", object.SHA1, &Options{Cache: NewCache(1 << 20)})
	if err != nil {
		wantError(t, err, object.ErrCorrupt, "")
		return
	}
	wantError(t, p.Verify(t.Context()), object.ErrCorrupt, "")
	for pos := range p.Len() {
		if !bytes.Contains(soundIndex, p.Index().ID(pos).Bytes()) {
			// Only a listing can yield a damaged id.
			wantError(t, p.Index().Verify(), object.ErrCorrupt, ".idx")
			wantError(t, p.Each(t.Context(), nil), object.ErrCorrupt, ".idx")
			return
		}
	}
	if err := readEveryWay(t, p); err != nil && (harmless || !errors.Is(err, object.ErrCorrupt)) {
		t.Error(err)
	}
}

func TestRotWhileOpen(t *testing.T) {
	files := gitIndexes(t, gittest.Init(t), smallChain(t, 4)[".pack"])
	p := files.open(t, object.SHA1, &Options{Cache: NewCache(0)})
	noError(t, readEveryWay(t, p))
	for _, table := range [][]byte{files[".rev"][revHeaderSize:][:4*p.Len()], p.index.offsets[:4*p.Len()]} {
		for bit := range 8 * len(table) {
			table[bit/8] ^= 1 << (bit % 8)
			if err := readEveryWay(t, p); err != nil {
				wantError(t, err, object.ErrCorrupt, "")
			}
			table[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestCyclesAreRefused(t *testing.T) {
	for length := 1; length <= 5; length++ {
		var h handPack
		var entries []indexEntry
		for i := range length + 1 { // The last leads into the cycle.
			h.ref(idOfBlob(fmt.Sprint((i+1)%length)), splice(1, 0, "x"))
			crc := crc32.ChecksumIEEE(h.entries[h.offsets[i]-packHeaderSize:])
			entries = append(entries, indexEntry{h.offsets[i], crc, idOfBlob(fmt.Sprint(i))})
		}
		data, idx := h.bytes(), new(bytes.Buffer)
		noError(t, newListing(object.SHA1, entries).writeIndex(idx, object.SHA1.ID(data[len(data)-20:])))
		p := packFiles{".pack": data, ".idx": idx.Bytes()}.open(t, object.SHA1, nil)
		wantError(t, p.Each(t.Context(), nil), object.ErrCorrupt, "cycle")
		for pos := range p.Len() {
			_, err := p.Stat(t.Context(), pos)
			wantError(t, err, object.ErrCorrupt, "cycle")
			_, _, err = p.Bytes(t.Context(), pos)
			wantError(t, err, object.ErrCorrupt, "cycle")
		}
	}
}

func TestTruncatedWhileMapped(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file be truncated")
	}
	files := smallChain(t, minRevObjects)
	for _, ext := range slices.Sorted(maps.Keys(files)) {
		dir := t.TempDir()
		for ext, data := range files {
			noError(t, os.WriteFile(filepath.Join(dir, "p"+ext), data, 0o666))
		}
		p := openFixture(t, OpenDir(t.Context(), dir), "p", object.SHA1, nil)
		noError(t, os.Truncate(filepath.Join(dir, "p"+ext), 0))
		_, statErr := p.Stat(t.Context(), 0)
		_, readErr := p.Read(t.Context(), 0)
		for _, err := range []error{statErr, readErr, p.Each(t.Context(), nil), p.Verify(t.Context())} {
			wantError(t, err, nil, "truncated")
		}
	}
}

func TestCloseDuringReads(t *testing.T) {
	var h handPack
	h.chain(h.blob(make([]byte, 100)), 100, 50)
	h.blob(make([]byte, maxInMemory+1))
	dir := t.TempDir()
	s, err := Ingest(t.Context(), bytes.NewReader(h.bytes()), object.SHA1, dir, nil)
	noError(t, err)
	p := openFixture(t, OpenDir(t.Context(), dir), s.Name, object.SHA1, &Options{Cache: NewCache(0)})
	o, err := p.Order()
	noError(t, err)
	large, err := p.Read(t.Context(), o.Pos(51))
	noError(t, err)
	var started, done sync.WaitGroup
	for _, pos := range []int{o.Pos(0), o.Pos(20), o.Pos(50)} {
		started.Add(1)
		done.Go(func() {
			_, _, err := p.Bytes(t.Context(), pos)
			for started.Done(); err == nil; {
				_, _, err = p.Bytes(t.Context(), pos)
			}
			wantError(t, err, fs.ErrClosed, s.Name)
		})
	}
	started.Wait()
	noError(t, p.Close())
	done.Wait()
	_, err = io.Copy(io.Discard, object.Verify(large.Info, large))
	noError(t, errors.Join(err, large.Close(), large.Close()))
	if _, err := p.file.ReadAt(make([]byte, 1), 0); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("the file is still open: %v", err)
	}
}

func TestBadArguments(t *testing.T) {
	files := smallChain(t, 1)
	p := files.open(t, object.SHA1, nil)
	for _, pos := range []int{-1, 2} {
		_, _, err := p.Bytes(t.Context(), pos)
		wantError(t, err, fs.ErrInvalid, "position")
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := p.Read(ctx, 0)
	wantError(t, err, context.Canceled, "")
	wantError(t, p.Each(ctx, nil), context.Canceled, "")
	wantError(t, p.Each(t.Context(), func(object.Info, io.Reader) error { return io.ErrShortWrite }), io.ErrShortWrite, "")

	_, err = Open(t.Context(), fixtureStore{files: files}, "p", object.SHA256, nil)
	wantError(t, err, object.ErrCorrupt, "sha256")
	_, err = Open(t.Context(), fixtureStore{files: packFiles{".idx": files[".idx"]}}, "p", object.SHA1, nil)
	wantError(t, err, fs.ErrNotExist, "")
	files[".pack"] = smallChain(t, 2)[".pack"]
	_, err = Open(t.Context(), fixtureStore{files: files}, "p", object.SHA1, nil)
	wantError(t, err, object.ErrCorrupt, "its index")
}

func TestLargeObjectsStream(t *testing.T) {
	gittest.Heavy(t)
	const size = maxInMemory + 100
	base := append(gittest.Noise(1, 2*largeEntry), make([]byte, size-2*largeEntry)...)
	var h handPack
	tip := h.chain(h.blob(base), size, 2)
	h.chain(h.ofs(tip, splice(size, 100, "small")), 105, 1)
	data, temp := h.bytes(), t.TempDir()
	const budget = maxInMemory / 2

	var s *Staged
	var err error
	if n := allocated(func() { s, err = Ingest(t.Context(), bytes.NewReader(data), object.SHA1, temp, nil) }); err != nil || n > budget {
		t.Fatalf("Ingest allocated %d bytes: %v", n, err)
	}
	files := gitIndexes(t, gittest.Init(t), data)
	if !bytes.Equal(fileBytes(t, filepath.Join(temp, s.Name+".idx")), files[".idx"]) {
		t.Error("the index is not git's")
	}
	s.Discard()
	p := files.open(t, object.SHA1, &Options{TempDir: temp, Cache: NewCache(0)})
	o, err := p.Order()
	noError(t, err)
	// Only the header of the large entry may be taken from the mapping.
	p.data = slices.Clone(p.data)
	clear(p.data[o.Offset(0)+maxEntryHeader : o.Offset(1)])
	verify := func(info object.Info, r io.Reader) error {
		_, err := io.Copy(io.Discard, object.Verify(info, r))
		return err
	}
	if n := allocated(func() { err = p.Each(t.Context(), verify) }); err != nil || n > budget {
		t.Errorf("Each allocated %d bytes: %v", n, err)
	}
	for _, rank := range []int{0, 2, 4} {
		if n := allocated(func() {
			r, err := p.Read(t.Context(), o.Pos(rank))
			noError(t, err)
			noError(t, errors.Join(verify(r.Info, r), r.Close()))
		}); n > budget {
			t.Errorf("Read of rank %d allocated %d bytes", rank, n)
		}
	}
	if _, got, err := p.Bytes(t.Context(), o.Pos(0)); err != nil || !bytes.Equal(got, base) {
		t.Errorf("Bytes: %v, or the wrong bytes", err)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("%v left behind", left)
	}

	// A blob turned into a tree has a sound zlib stream.
	files[".pack"][packHeaderSize] ^= 0x10
	r, err := p.Read(t.Context(), o.Pos(0))
	noError(t, err)
	defer r.Close()
	n, err := io.Copy(io.Discard, r)
	if wantError(t, err, object.ErrCorrupt, "CRC-32"); n == size {
		t.Error("all of a damaged object was given")
	}
}

func TestWarmReadsDoNoWork(t *testing.T) {
	files := smallChain(t, 40)
	p := files.open(t, object.SHA1, nil)
	o, err := p.Order()
	noError(t, err)
	ctx, tip, id := t.Context(), o.Pos(40), p.Index().ID(o.Pos(40))
	_, want, err := p.Bytes(ctx, tip)
	noError(t, err)
	_, err = p.Stat(ctx, tip)
	noError(t, err)

	// With all before it gone, this delta has only the cache and the notes.
	clear(files[".pack"][:o.Offset(37)])
	if _, _, err := p.Bytes(ctx, o.Pos(37)); err != nil {
		t.Errorf("a link near the tip was not cached: %v", err)
	}
	if info, err := p.Stat(ctx, o.Pos(37)); err != nil || info.Type != object.TypeBlob || info.Size != 200 {
		t.Errorf("Stat = %v, %v", info, err)
	}
	clear(files[".pack"])
	if n := testing.AllocsPerRun(10, func() {
		pos, _ := p.Index().Find(id)
		if _, got, err := p.Bytes(ctx, pos); err != nil || !bytes.Equal(got, want) {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("a warm read made %v allocations", n)
	}
}

func TestReadCachesOnlyWhatRecurs(t *testing.T) {
	p := smallChain(t, 3).open(t, object.SHA1, nil)
	o, err := p.Order()
	noError(t, err)
	for _, want := range []bool{false, true} {
		r, err := p.Read(t.Context(), o.Pos(3))
		noError(t, errors.Join(err, r.Close()))
		if _, _, cached := p.cache.get(p.key(o.Pos(3))); cached != want {
			t.Errorf("cached = %t, want %t", cached, want)
		}
	}
}

func TestRemotePackIsReadInBlocks(t *testing.T) {
	var h handPack
	for i := range 100 {
		h.chain(h.blob(gittest.Noise(byte(i), 3000)), 3000, 3)
	}
	files, err := ingested(t, object.SHA1, h.bytes(), nil)
	noError(t, err)
	s := fixtureStore{files: files, reads: new(atomic.Int64)}
	noError(t, readEveryWay(t, openFixture(t, s, "p", object.SHA1, nil)))
	if want := int64(len(files[".pack"])/blockSize + 1 + 2); s.reads.Load() != want { // And the header and trailer.
		t.Errorf("%d requests, want %d", s.reads.Load(), want)
	}
}

func TestCacheKeepsItsBudget(t *testing.T) {
	const budget, size = 10_000, (1000 - cacheOverhead) * 8 / 9
	c := NewCache(budget)
	owner := new(cacheOwner)
	key := func(i int) cacheKey { return cacheKey{owner, int64(i)} }
	for i := range 100 {
		c.put(key(i), object.TypeBlob, make([]byte, size), false)
		c.get(key(0))
	}
	c.put(key(100), object.TypeBlob, make([]byte, budget), false)
	var kept []string
	for i := range 101 {
		if _, _, ok := c.get(key(i)); ok {
			kept = append(kept, fmt.Sprint(i))
		}
	}
	if got := strings.Join(kept, " "); got != "0 91 92 93 94 95 96 97 98 99" {
		t.Errorf("kept %s", got)
	}
}

func TestWalkDoesNotFlushTheCache(t *testing.T) {
	const budget, size = 1 << 20, 1000
	c := NewCache(budget)
	owner := new(cacheOwner)
	key := func(i int) cacheKey { return cacheKey{owner, int64(i)} }
	held := 0
	for i := range 5000 {
		c.put(key(i), object.TypeTree, make([]byte, size), i > 0)
	}
	for i := range 5000 {
		if _, _, ok := c.get(key(i)); ok {
			held++
		} else if i == 0 || i == 4999 {
			t.Errorf("item %d is gone", i)
		}
	}
	if held*size > budget/trialShare+size {
		t.Errorf("a walk left %d items", held)
	}
}

func TestCacheLetsGoOfClosedPacks(t *testing.T) {
	files, cache := smallChain(t, 20), NewCache(minShardSize)
	read := func() *Pack {
		p := files.open(t, object.SHA1, &Options{Cache: cache})
		for pos := range p.Len() {
			_, _, err := p.Bytes(t.Context(), pos)
			noError(t, err)
		}
		return p
	}
	open := read()
	for range 100 {
		noError(t, read().Close())
	}
	if held := len(cache.shards[0].items); held > 3*open.Len() {
		t.Errorf("the cache holds %d objects for one open pack of %d", held, open.Len())
	}
	for pos := range open.Len() {
		if _, _, ok := cache.get(open.key(pos)); !ok {
			t.Errorf("the cache let go of object %d of the open pack", pos)
		}
	}
}

func TestOrderHoldsLittleUntilItIsUsed(t *testing.T) {
	p := smallChain(t, 1000).open(t, object.SHA1, nil)
	o, err := p.Order()
	noError(t, err)
	unused := len(o.table.Load().starts)
	for rank := range p.Len() {
		if got := o.Rank(o.Pos(rank)); got != rank {
			t.Fatalf("rank %d is found as %d", rank, got)
		}
	}
	if used := len(o.table.Load().starts); unused > 20 || used < 500 {
		t.Errorf("%d buckets at first, and %d after use", unused, used)
	}
}
