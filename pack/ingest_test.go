package pack

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// indexesLikeGit ingests a pack, and compares the result with git's.
func indexesLikeGit(t *testing.T, repo *gittest.Repo, f object.Format, data []byte, opts *IndexOptions) packFiles {
	t.Helper()
	files, err := ingested(t, f, data, opts)
	noError(t, err)
	for ext, want := range gitIndexes(t, repo, files[".pack"]) {
		if got, ok := files[ext]; (ok || ext != ".rev") && !bytes.Equal(got, want) {
			t.Errorf("the %s is not git's", ext)
		}
	}
	return files
}

// visits records what an indexer shows to Visit.
type visits struct {
	mu      sync.Mutex
	content map[object.ID]string
	bases   []string
}

func (v *visits) visit(info object.Info, content, base []byte) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	id, _ := info.ID.Format().Hash(info.Type, content)
	if _, again := v.content[info.ID]; again || (info.Type == object.TypeBlob) != (content == nil) || content != nil && id != info.ID {
		return errors.New("visited twice, or with the wrong content")
	}
	if v.content[info.ID] = string(content); base != nil {
		v.bases = append(v.bases, string(base))
	}
	return nil
}

func (v *visits) check(t *testing.T, data []byte) {
	t.Helper()
	if count, _ := parsePackHeader(data); len(v.content) != int(count) {
		t.Errorf("visited %d of %d objects", len(v.content), count)
	}
	visited := slices.Collect(maps.Values(v.content))
	for _, base := range v.bases {
		if !slices.Contains(visited, base) {
			t.Fatal("a base was shown but never visited")
		}
	}
}

func TestIngestWritesGitsIndex(t *testing.T) {
	bothFormats(t, func(t *testing.T, f object.Format, repo *gittest.Repo) {
		empty := repo.Pipe(nil, "pack-objects", "--stdout", "-q")
		for _, data := range [][]byte{gitPacks(repo, "--delta-base-offset"), gitPacks(repo), empty} {
			v := visits{content: map[object.ID]string{}}
			files := indexesLikeGit(t, repo, f, data, &IndexOptions{Visit: v.visit})
			if v.check(t, data); !bytes.Equal(files[".pack"], data) || len(v.bases) == 0 && len(v.content) > 0 {
				t.Error("the pack was changed, or no base was shown")
			}
			noError(t, readEveryWay(t, files.open(t, f, nil)))

			path := filepath.Join(t.TempDir(), "p")
			noError(t, os.WriteFile(path+".pack", data, 0o666))
			sum, err := IndexFile(t.Context(), path+".pack", path+".idx", f, nil)
			if noError(t, err); !bytes.HasSuffix(data, sum.Bytes()) || !bytes.Equal(fileBytes(t, path+".idx"), files[".idx"]) {
				t.Error("IndexFile differs from Ingest")
			}
			_, err = IndexFile(t.Context(), path+".pack", path+".pack", f, nil)
			wantError(t, err, nil, "its own pack")
			noError(t, os.WriteFile(path+".pack", append(data, 0), 0o666))
			_, err = IndexFile(t.Context(), path+".pack", path+".idx", f, nil)
			wantError(t, err, object.ErrCorrupt, "junk")
		}
	})
}

func TestIngestCompletesThinPacks(t *testing.T) {
	bothFormats(t, func(t *testing.T, f object.Format, repo *gittest.Repo) {
		thin := repo.Pipe([]byte("main\n^main~10\n"), "pack-objects", "--revs", "--thin", "--delta-base-offset", "--stdout", "-q")
		_, err := ingested(t, f, thin, nil)
		wantError(t, err, object.ErrCorrupt, "unresolved deltas")

		// The receiver has even the objects that are sent, and must not add those.
		all := gitIndexes(t, repo, gitPacks(repo)).open(t, f, nil)
		v := visits{content: map[object.ID]string{}}
		files := indexesLikeGit(t, repo, f, thin, &IndexOptions{Visit: v.visit, Base: func(ctx context.Context, id object.ID) (*object.Reader, error) {
			pos, _ := all.Index().Find(id)
			return all.Read(ctx, pos)
		}})
		v.check(t, thin)
		path := filepath.Join(t.TempDir(), "p.pack")
		repo.Pipe(thin, "index-pack", "--stdin", "--fix-thin", path)
		if got, want := files[".pack"][:packHeaderSize], fileBytes(t, path)[:packHeaderSize]; !bytes.Equal(got, want) {
			t.Errorf("header %q, but git's is %q", got, want)
		}
	})
}

func TestThinBases(t *testing.T) {
	repo := gittest.Init(t)
	var h handPack
	h.ref(idOfBlob("base, then more"), splice(15, 4, "!")) // Before its base, which is a delta.
	h.chain(h.ref(idOfBlob("base"), splice(4, 4, ", then more")), 15, 2)
	h.ref(idOfBlob(""), splice(0, 0, "from nothing"))
	if p := indexesLikeGit(t, repo, object.SHA1, h.bytes(), &IndexOptions{Base: blobSource("base", "")}).open(t, object.SHA1, nil); p.Len() != 7 {
		t.Errorf("%d objects, want 7", p.Len())
	}

	_, err := ingested(t, object.SHA1, h.bytes(), &IndexOptions{Base: blobSource("base")})
	if wantError(t, err, object.ErrCorrupt, idOfBlob("").String()); errors.Is(err, object.ErrNotFound) {
		t.Error("a bad pack reads as an absent object")
	}
	_, err = ingested(t, object.SHA1, h.bytes(), &IndexOptions{Base: func(context.Context, object.ID) (*object.Reader, error) { return nil, fs.ErrPermission }})
	wantError(t, err, fs.ErrPermission, "delta base")
	for _, wrong := range []string{"", "fifteen letters"} {
		_, err = ingested(t, object.SHA1, h.bytes(), &IndexOptions{Base: func(ctx context.Context, _ object.ID) (*object.Reader, error) {
			return blobSource(wrong)(ctx, idOfBlob(wrong))
		}})
		wantError(t, err, object.ErrCorrupt, "hashes to")
	}
}

func TestOddPacksAreJudgedAsGitDoes(t *testing.T) {
	repo := gittest.Init(t)
	repo.Literally("blob", "held")
	for name, build := range map[string]func(*handPack){
		"duplicate":               func(h *handPack) { h.blob([]byte("a")); h.blob([]byte("b")); h.blob([]byte("a")) },
		"duplicate made by delta": func(h *handPack) { h.ofs(h.blob([]byte("ab")), splice(2, 1, "b")) },
		"duplicate named as base": func(h *handPack) { h.blob([]byte("a")); h.blob([]byte("a")); h.ref(idOfBlob("a"), splice(1, 1, "b")) },
		"delta of itself":         func(h *handPack) { h.ref(idOfBlob("held"), splice(4, 3, "d")) },
		"cycle":                   func(h *handPack) { h.ref(idOfBlob("a"), splice(1, 0, "b")); h.ref(idOfBlob("b"), splice(1, 0, "a")) },
		"base after its delta":    func(h *handPack) { h.ref(idOfBlob("a"), splice(1, 1, "b")); h.blob([]byte("a")) },
		"empty blob":              func(h *handPack) { h.blob(nil) },
		"empty delta":             func(h *handPack) { h.ofs(h.blob(nil), []byte{0, 0}) },
		"wrong base size":         func(h *handPack) { h.ofs(h.blob([]byte("a")), splice(2, 0, "b")) },
		"base inside an entry":    func(h *handPack) { h.blob([]byte("a")); h.add(kindOfsDelta, []byte{3}, splice(1, 0, "b")) },
		"base before the pack":    func(h *handPack) { h.add(kindOfsDelta, []byte{100}, splice(1, 0, "b")) },
		"its own base offset":     func(h *handPack) { h.add(kindOfsDelta, []byte{0}, splice(1, 0, "b")) },
		"type 5":                  func(h *handPack) { h.add(5, nil, []byte("a")) },
		"wrong size":              func(h *handPack) { h.blob([]byte("ab")); h.entries[0]++ },
		"wrong count":             func(h *handPack) { h.blob([]byte("a")); h.offsets = append(h.offsets, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			var h handPack
			build(&h)
			path, opts := filepath.Join(t.TempDir(), "p.pack"), &IndexOptions{Base: blobSource("held")}
			if _, err := repo.Try(h.bytes(), "index-pack", "--stdin", "--fix-thin", path); err != nil {
				_, err := ingested(t, object.SHA1, h.bytes(), opts)
				wantError(t, err, object.ErrCorrupt, "")
				return
			}
			noError(t, readEveryWay(t, indexesLikeGit(t, repo, object.SHA1, h.bytes(), opts).open(t, object.SHA1, nil)))
			opts.RejectDuplicates = true
			_, err := ingested(t, object.SHA1, h.bytes(), opts)
			if _, gitErr := repo.Try(nil, "index-pack", "--strict", "-o", path+".idx", path); (err == nil) != (gitErr == nil) {
				t.Errorf("strictly: %v, but git says %v", err, gitErr)
			}
		})
	}
}

func TestIngestRefusesEveryDamage(t *testing.T) {
	data := smallChain(t, 2)[".pack"]
	for i := range data {
		_, err := ingested(t, object.SHA1, data[:i], nil)
		wantError(t, err, object.ErrCorrupt, "")
		data[i] ^= 2
		if _, err = ingested(t, object.SHA1, data, nil); !errors.As(err, new(*LimitError)) {
			wantError(t, err, object.ErrCorrupt, "")
		}
		data[i] ^= 2
	}
}

func TestIndexLimits(t *testing.T) {
	var h handPack
	h.chain(h.add(object.TypeTree, nil, make([]byte, 100<<10)), 100<<10, 5)
	var late handPack // Its deltas all come after the scan.
	late.chain(late.ref(idOfBlob(strings.Repeat("a", 100<<10)), splice(100<<10, 100<<10, "b")), 100<<10+1, 4)
	late.blob(bytes.Repeat([]byte("a"), 100<<10))
	for _, data := range [][]byte{h.bytes(), late.bytes()} {
		enough := IndexOptions{MaxSize: int64(len(data)), MaxObjects: 6, MaxObjectSize: 100 << 10, MaxDeltaDepth: 5, MaxExpansion: 2}
		_, err := ingested(t, object.SHA1, data, &enough)
		noError(t, err)
		for _, name := range []string{"MaxSize", "MaxObjects", "MaxObjectSize", "MaxDeltaDepth", "MaxExpansion"} {
			opts := enough
			field := reflect.ValueOf(&opts).Elem().FieldByName(name)
			field.SetInt(field.Int() - 1)
			_, err := ingested(t, object.SHA1, data, &opts)
			if name == "MaxObjectSize" && bytes.Equal(data, late.bytes()) {
				noError(t, err) // Blobs have no such limit.
			} else if limit := new(LimitError); !errors.As(err, &limit) || limit.Limit != name || !strings.Contains(err.Error(), name) {
				t.Errorf("%s: got %v", name, err)
			}
		}
	}
}

func TestDeclaredSizesAreNotBelieved(t *testing.T) {
	var bomb, liar handPack
	bomb.ofs(bomb.blob(make([]byte, 1<<16)), append([]byte("\x80\x80\x04\x80\x80\x80\x80\x20"), bytes.Repeat([]byte{0x80}, 1<<17)...))
	liar.blob([]byte("a"))
	liar.entries = append(appendEntryHeader(nil, object.TypeBlob, 1<<50), liar.entries[1:]...)
	for want, data := range map[string][]byte{
		"MaxExpansion":  bomb.bytes(),
		"declared size": liar.bytes(),
		"ends early":    withTrailer(appendPackHeader(nil, 40e6)),
	} {
		var err error
		if n := allocated(func() { _, err = ingested(t, object.SHA1, data, nil) }); n > 2<<20 {
			t.Errorf("%s: allocated %d bytes", want, n)
		}
		wantError(t, err, nil, want)
	}
}

func TestIngestStopsAtTheTrailer(t *testing.T) {
	var h handPack
	h.blob(gittest.Noise(1, 20_000))
	h.add(object.TypeTree, nil, nil)
	h.entries = append(h.entries[:h.offsets[1]-packHeaderSize], "\x20\x78\x9c\x03\x00\x00\x00\x00\x01"...) // The shortest entry.
	for _, wrap := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader} {
		waits := io.MultiReader(bytes.NewReader(h.bytes()), iotest.ErrReader(errors.New("read past the pack")))
		_, err := Ingest(t.Context(), wrap(waits), object.SHA1, t.TempDir(), nil)
		noError(t, err)
		for _, size := range []int{16, 4096, 1 << 16} {
			r := bufio.NewReaderSize(wrap(bytes.NewReader(append(h.bytes(), "next"...))), size)
			_, err := Ingest(t.Context(), r, object.SHA1, t.TempDir(), nil)
			if rest, _ := io.ReadAll(r); err != nil || string(rest) != "next" {
				t.Errorf("left %.20q: %v", rest, err)
			}
		}
	}
}

func TestIngestReportsFailures(t *testing.T) {
	data := smallChain(t, 2*minRevObjects)[".pack"]
	_, err := Ingest(t.Context(), io.MultiReader(bytes.NewReader(data[:len(data)/2]), iotest.ErrReader(io.ErrClosedPipe)), object.SHA1, t.TempDir(), nil)
	if wantError(t, err, io.ErrClosedPipe, ""); errors.Is(err, object.ErrCorrupt) {
		t.Error("a broken connection reads as a corrupt pack")
	}
	_, err = ingested(t, object.SHA1, data, &IndexOptions{Visit: func(object.Info, []byte, []byte) error { return fs.ErrInvalid }})
	wantError(t, err, fs.ErrInvalid, "offset 12:")
	ctx, cancel := context.WithCancel(t.Context())
	_, err = Ingest(ctx, bytes.NewReader(data), object.SHA1, t.TempDir(), &IndexOptions{Progress: func(string, int64, int64) { cancel() }})
	wantError(t, err, context.Canceled, "")
}

func TestScanResolvesRecentBases(t *testing.T) {
	const size = 1<<20 + 1
	var h handPack
	old := h.blob(make([]byte, size))
	for i := range 3 { // The window wraps.
		h.chain(h.blob(bytes.Repeat([]byte{1 + byte(i)}, size)), size, scanWindowSize/size/2)
	}
	h.chain(old, size, 2)
	h.chain(h.blob(make([]byte, 10)), 10, minRevObjects)
	totals := map[string]int64{}
	files := indexesLikeGit(t, gittest.Init(t), object.SHA1, h.bytes(), &IndexOptions{Progress: func(stage string, done, total int64) {
		if done == total {
			totals[stage] = total
		}
	}})
	if totals["Receiving objects"] != int64(len(h.offsets)) || totals["Resolving deltas"] != 2 || files[".rev"] == nil {
		t.Errorf("stages %v; reverse index of %d bytes", totals, len(files[".rev"]))
	}
}

func TestTinyPackCostsLittle(t *testing.T) {
	var h handPack
	h.add(object.TypeCommit, nil, gittest.Noise(1, 200))
	h.chain(h.blob(gittest.Noise(2, 1000)), 1000, 1)
	data, ctx := h.bytes(), t.Context()
	before, least := runtime.NumGoroutine(), uint64(math.MaxUint64)
	opts := &IndexOptions{Visit: func(object.Info, []byte, []byte) error {
		if runtime.NumGoroutine() > before {
			return errors.New("a goroutine was started")
		}
		return nil
	}}
	vfs.On(vfs.NewMem(), opts)
	for range 30 { // Pools are empty at first, and the race detector drops from them.
		least = min(least, allocated(func() {
			_, err := Ingest(ctx, bytes.NewReader(data), object.SHA1, "/", opts)
			noError(t, err)
		}))
	}
	if least > 32<<10 {
		t.Errorf("allocated %d bytes", least)
	}
}

func FuzzIngest(f *testing.F) {
	var h handPack
	h.chain(h.blob([]byte("a blob to start from")), 20, 2)
	h.ref(idOfBlob("base"), splice(4, 4, "!"))
	f.Add(h.entries, uint8(4))
	git, text := gittest.Init(f), strings.Repeat("a line that makes a good delta\n", 4)
	git.Commit(map[string]string{"a": text, "b": text + "more"})
	byGit := gitPacks(git, "--compression=0")
	f.Add(byGit[packHeaderSize:len(byGit)-20], byGit[packHeaderSize-1])
	f.Add([]byte("\x31\x78\x01\x01\x01\x00\xfe\xffa\x00\x62\x00\x62"), uint8(1))
	f.Fuzz(func(t *testing.T, entries []byte, count uint8) {
		ctx, mem, data := t.Context(), vfs.NewMem(), withTrailer(append(appendPackHeader(nil, uint32(count)), entries...))
		if s, err := Ingest(ctx, bytes.NewReader(data), object.SHA1, "/", vfs.On(mem, &IndexOptions{Base: blobSource("base"), MaxExpansion: 10})); err == nil {
			noError(t, readEveryWay(t, openFixture(t, vfs.On(mem, OpenDir(ctx, "/")), s.Name, object.SHA1, nil)))
		}
	})
}

// FuzzRead gives a pack an index whose CRC-32s vouch for anything.
func FuzzRead(f *testing.F) {
	var h handPack
	h.chain(h.blob([]byte("a blob to start from")), 20, 1)
	f.Add(h.entries[:h.offsets[1]-packHeaderSize], h.entries[h.offsets[1]-packHeaderSize:])
	f.Fuzz(func(t *testing.T, first, second []byte) {
		data, idx := withTrailer(slices.Concat(appendPackHeader(nil, 2), first, second)), new(bytes.Buffer)
		noError(t, newListing(object.SHA1, []indexEntry{
			{packHeaderSize, crc32.ChecksumIEEE(first), idOfBlob("1")},
			{packHeaderSize + int64(len(first)), crc32.ChecksumIEEE(second), idOfBlob("2")},
		}).writeIndex(idx, object.SHA1.ID(data[len(data)-20:])))
		p := packFiles{".pack": data, ".idx": idx.Bytes()}.open(t, object.SHA1, nil)
		for pos := range 2 {
			info, statErr := p.Stat(t.Context(), pos)
			if typ, got, err := p.Bytes(t.Context(), pos); err == nil && (statErr != nil || typ != info.Type || int64(len(got)) != info.Size) {
				t.Errorf("Stat = %v, %v, but Bytes has a %s of %d", info, statErr, typ, len(got))
			}
		}
	})
}
