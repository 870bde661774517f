package pack

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func TestBuildAnySelection(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		// Two packs that overlap, one with deltas by id, and loose objects.
		repo := gittest.History(t, "--object-format="+format)
		repo.Git("repack", "-adfq")
		repo.Commit(map[string]string{"a.txt": repo.Git("show", "main:a.txt") + "more\n"})
		repo.Commit(map[string]string{"a.txt": repo.Git("show", "main:a.txt") + "yet more\n", "empty": ""})
		repo.Pipe(repo.Pipe([]byte("main\n^main~4\n"), "pack-objects", "-q", "--revs", "--stdout"), "index-pack", "--stdin")
		repo.Commit(map[string]string{"a.txt": repo.Git("show", "main:a.txt") + "the last\n"})
		o := openOrigin(t, repo)
		all, rng := o.list("--all"), rand.New(rand.NewPCG(5, 6))
		for _, opts := range []*BuildOptions{nil, {RefDeltas: true}, {NoReuse: true, Depth: 3}, {Window: -1}, {Verify: true}} {
			for _, percent := range []int{0, 30, 90, 100} {
				chosen := slices.DeleteFunc(slices.Clone(all), func(hinted) bool { return rng.IntN(100) >= percent })
				j := o.judge(o.builder(chosen, opts), chosen)
				switch {
				case opts == nil:
				case opts.NoReuse && (j.Reused > 0 || j.depth > 3 || j.deltas != j.Deltas), opts.Window < 0 && j.Deltas > 0:
					t.Errorf("%+v: got %+v, with %d deltas up to %d deep", opts, j.Stats, j.deltas, j.depth)
				case opts.RefDeltas:
					for line := range strings.Lines(string(o.Pipe(fileBytes(t, j.index), "show-index"))) {
						if offset, _ := strconv.Atoi(strings.Fields(line)[0]); object.Type(j.data[offset]>>4&7) == kindOfsDelta {
							t.Fatalf("an offset delta at %d", offset)
						}
					}
				}
			}
		}
	}
}

func bytesAllocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestBuildCopiesInBulk(t *testing.T) {
	gittest.Heavy(t)
	repo := editedFiles(t, 150, 100, 10)
	o := openOrigin(t, repo)
	p, all := o.packs[0], o.list("--all")
	windows := p.Size()/windowSize + 1

	t.Run("whole pack", func(t *testing.T) {
		b := o.builder(all, nil)
		if j := o.judge(b, all); !bytes.Equal(j.data, p.data) || j.Reused != len(all) || o.reads.Swap(0) > 2*windows {
			t.Errorf("got %+v, not the stored bytes in %d reads to check and as many to copy", j.Stats, windows)
		}
		run := newBuild(t.Context(), b, io.Discard, false)
		hash := run.out.sink.sum
		if err := run.write(t.Context()); err != nil || !bytes.Equal(hash.Sum(nil), o.format.NewChecksum().Sum(nil)) || o.reads.Swap(0) > windows {
			t.Errorf("the pack was hashed, checked again, or failed: %v", err)
		}
	})
	t.Run("and a few more", func(t *testing.T) {
		id, _ := object.ParseID(repo.Literally("blob", "loose"))
		more := append(slices.Clone(all), hinted{Info: object.Info{ID: id, Type: object.TypeBlob, Size: 5}})
		b := o.builder(more, nil)
		if j := o.judge(b, more); !bytes.HasPrefix(j.data[packHeaderSize:], p.data[packHeaderSize:p.entriesEnd()]) {
			t.Error("the stored bytes changed")
		}
		run := newBuild(t.Context(), b, io.Discard, false)
		if err := run.write(t.Context()); err != nil || run.settled[0].order != nil || len(run.items) != 1 {
			t.Errorf("looked at single objects: %d items, %v", len(run.items), err)
		}
	})
	t.Run("with gaps", func(t *testing.T) {
		// Leaving out what is no base opens gaps, but breaks no delta.
		bases := repo.Git("cat-file", "--batch-all-objects", "--batch-check=%(deltabase)")
		n := 0
		chosen := slices.DeleteFunc(slices.Clone(all), func(h hinted) bool {
			n++
			return n%5 == 0 && !strings.Contains(bases, h.ID.String())
		})
		o.reads.Store(0)
		b := o.builder(chosen, nil)
		if j := o.judge(b, chosen); j.Reused != len(chosen) || len(chosen) == len(all) || o.reads.Load() > 2*windows {
			t.Errorf("got %+v in %d reads", j.Stats, o.reads.Load())
		}
		b.hints = nil
		if n := testing.AllocsPerRun(3, func() { _, _ = b.Write(t.Context(), io.Discard) }); n > 60 {
			t.Errorf("%v allocations for %d objects", n, len(chosen))
		}
	})
	t.Run("a few", func(t *testing.T) {
		chosen := o.list("main~2..main")
		o.readBytes.Store(0)
		b := o.builder(chosen, &BuildOptions{Has: func(object.ID) bool { return true }})
		stats, err := b.Write(t.Context(), io.Discard)
		if err != nil || stats.Reused != len(chosen) || o.readBytes.Load() > p.Size()/4 {
			t.Errorf("got %+v, %v, reading %d of %d bytes", stats, err, o.readBytes.Load(), p.Size())
		}
	})
	t.Run("from scratch", func(t *testing.T) {
		b := o.builder(all, &BuildOptions{NoReuse: true})
		j := o.judgeStaged(b, all)
		if j.Bytes > p.Size()*105/100 || j.depth > 50 {
			t.Errorf("%d bytes up to %d deep; git makes %d", j.Bytes, j.depth, p.Size())
		}
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
		if again := o.judgeStaged(b, all); again.Checksum != j.Checksum {
			t.Error("the pack depends on the number of cores")
		}
	})
	t.Run("old commits", func(t *testing.T) {
		chosen := o.list("main~75")
		if j, want := o.judge(o.builder(chosen, nil), chosen), o.gitSize("main~75"); j.Bytes > want*11/10 || j.depth > 50 {
			t.Errorf("%d bytes up to %d deep; git makes %d", j.Bytes, j.depth, want)
		}
	})
}

// judgeStaged stages a pack, whose indexes must be the ones git makes.
func (o *origin) judgeStaged(b *Builder, objects []hinted) judgement {
	o.t.Helper()
	dir := o.t.TempDir()
	s, err := b.Stage(o.t.Context(), dir)
	if err != nil {
		o.t.Fatal(err)
	}
	j := o.judgeBytes(fileBytes(o.t, filepath.Join(dir, s.Name+".pack")), objects)
	for _, ext := range []string{".idx", ".rev"} {
		if !bytes.Equal(fileBytes(o.t, filepath.Join(dir, s.Name+ext)), fileBytes(o.t, strings.TrimSuffix(j.index, ".idx")+ext)) {
			o.t.Errorf("%s differs from git's", ext)
		}
	}
	if s.Checksum != j.Checksum || s.Size != j.Bytes || s.Objects != len(objects) {
		o.t.Errorf("got %+v", s)
	}
	return j
}

func TestBuildThin(t *testing.T) {
	o := openOrigin(t, editedFiles(t, 30, 8, 3))
	chosen, theirs := o.list("main~5..main"), o.list("main~5")
	b := o.builder(chosen, &BuildOptions{Has: func(id object.ID) bool {
		return slices.ContainsFunc(theirs, func(h hinted) bool { return h.ID == id })
	}})
	for _, h := range slices.Concat(o.list("main~5^{tree}"), chosen) { // What is sent is no thin base.
		b.AddBase(h.Info, h.hint)
	}
	var out bytes.Buffer
	stats, err := b.Write(t.Context(), &out)
	if want := o.gitSize("main\n^main~5", "--thin"); err != nil || stats.Deltas == 0 || stats.Bytes > want*11/10 {
		t.Errorf("got %+v, %v; git makes %d bytes", stats, err, want)
	}
	receiver := gittest.Init(t, "--bare")
	receiver.Pipe(o.Pipe([]byte("main~5\n"), "pack-objects", "-q", "--revs", "--stdout"), "index-pack", "--stdin")
	receiver.Pipe(out.Bytes(), "index-pack", "--stdin", "--fix-thin", "--strict")
	receiver.Git("update-ref", "refs/heads/main", o.Git("rev-parse", "main"))
	receiver.Fsck()
	o.judgeStaged(b, chosen) // Not thin.
}

func TestBuildFromManySmallPacks(t *testing.T) {
	o := openOrigin(t, pushedOneByOne(t, editedFiles(t, 60, 4, 2)))
	all, want := o.list("--all"), o.gitSize("main")
	if j := o.judgeStaged(o.builder(all, nil), all); j.Bytes > want*11/10 {
		t.Errorf("kept %d bytes; git makes %d", j.Bytes, want)
	}
	if j := o.judge(o.builder(all, nil), all); j.Bytes > want*11/10 {
		t.Errorf("sent %d bytes; git makes %d", j.Bytes, want)
	}
	// Taken from the pack that brought it, each version rests on the one before.
	slices.SortFunc(o.packs, func(a, b *Pack) int { return commitAge(all, b) - commitAge(all, a) })
	blobs := slices.DeleteFunc(all, func(h hinted) bool { return h.Type != object.TypeBlob })
	if j := o.judge(o.builder(blobs, &BuildOptions{Depth: 7}), blobs); j.depth != 7 || j.Reused < len(blobs)*3/4 {
		t.Errorf("got %+v, up to %d deep", j.Stats, j.depth)
	}
}

func commitAge(newestFirst []hinted, p *Pack) int {
	return slices.IndexFunc(newestFirst, func(h hinted) bool { _, ok := p.index.Find(h.ID); return ok })
}

func TestBuildBreaksCycles(t *testing.T) {
	repo := editedFiles(t, 2, 1, 1)
	o := openOrigin(t, repo)
	blobs := slices.DeleteFunc(o.list("--all"), func(h hinted) bool { return h.Type != object.TypeBlob })
	both := gittest.Init(t, "--bare")
	for i := range 2 { // Each as a delta of the other.
		b := o.builder(nil, nil)
		b.Add(blobs[i].Info, 0)
		b.AddBase(blobs[1-i].Info, 0)
		var thin bytes.Buffer
		if stats, err := b.Write(t.Context(), &thin); err != nil || stats.Deltas != 1 {
			t.Fatal(stats, err)
		}
		both.Literally("blob", string(repo.Pipe(nil, "cat-file", "blob", blobs[1-i].ID.String())))
		both.Pipe(thin.Bytes(), "index-pack", "--stdin", "--fix-thin")
	}
	o = openOrigin(t, both)
	b := NewBuilder(o.format, nil, nil)
	for _, p := range o.packs {
		b.AddStored(p, []uint64{1})
	}
	if j := o.judge(b, blobs); j.deltas != 1 || j.Reused != 1 {
		t.Errorf("got %+v with %d deltas", j.Stats, j.deltas)
	}
}

func TestStageLeavesOneBigPackAlone(t *testing.T) {
	repo := editedFiles(t, 20, 2, 2)
	repo.Git("repack", "-adfq", "--window=0")
	id, _ := object.ParseID(repo.Literally("blob", repo.Git("show", "main:d0/file0.txt")+"\nmore\n"))
	o := openOrigin(t, repo)
	all := append(o.list("--all"), o.list(id.String())...)
	all[len(all)-1].hint = NameHint(NameHint(0, []byte("d0")), []byte("file0.txt"))
	if j := o.judgeStaged(o.builder(all, nil), all); j.deltas != 1 {
		t.Errorf("got %d deltas, want only the loose blob's", j.deltas)
	}
}

func TestStageRefusesDamage(t *testing.T) {
	for _, damage := range []struct {
		ext, indexVersion string
		at                int
	}{{".pack", "2", -40}, {".pack", "2", 12}, {".idx", "2", 1050}, {".pack", "1", -40}} {
		repo := editedFiles(t, 5, 2, 2)
		repo.Git("-c", "pack.indexVersion="+damage.indexVersion, "repack", "-adq", "-F", "--window=1")
		o := openOrigin(t, repo)
		all := o.list("--all")
		o.judgeStaged(o.builder(all, nil), all)

		name := repo.Path("objects/pack/" + o.packs[0].name + damage.ext)
		data := fileBytes(t, name)
		data[(damage.at+len(data))%len(data)] ^= 1
		if err := errors.Join(os.Remove(name), os.WriteFile(name, data, 0o444)); err != nil {
			t.Fatal(err)
		}
		b, dir := NewBuilder(o.format, nil, nil), t.TempDir()
		b.AddStored(openOrigin(t, repo).packs[0], []uint64{^uint64(0), ^uint64(0)})
		_, err := b.Stage(t.Context(), dir)
		if left, _ := os.ReadDir(dir); !errors.Is(err, object.ErrCorrupt) || len(left) > 0 {
			t.Errorf("%+v: got %v, leaving %v", damage, err, left)
		}
	}
}

func TestBuildStreamsLargeObjects(t *testing.T) {
	gittest.Heavy(t)
	content := append(gittest.Noise(1, 3<<20), make([]byte, 2*maxSentDeltaSize)...)
	id, _ := object.SHA1.Hash(object.TypeBlob, content)
	blob := []hinted{{Info: object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(content))}}}
	b := NewBuilder(object.SHA1, func(context.Context, object.ID) (*object.Reader, error) {
		return readerOf(blob[0].Info, bytes.NewReader(content)), nil
	}, nil)
	b.Add(blob[0].Info, 0)
	repo := gittest.Init(t, "--bare")
	j := openOrigin(t, repo).judge(b, blob)
	if j.Bytes > 4<<20 {
		t.Errorf("%d bytes", j.Bytes)
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	if n := bytesAllocated(func() { _, _ = b.Write(t.Context(), io.Discard) }); n > uint64(len(content)*3/4) {
		t.Errorf("allocated %d bytes", n)
	}

	repo.Pipe(j.data, "index-pack", "--stdin")
	o := openOrigin(t, repo)
	if o.judgeStaged(o.builder(blob, nil), blob); o.readBytes.Load() < 3<<20 {
		t.Error("a large entry went through the mapping")
	}
}

type fullDisk struct{}

var errFullDisk = errors.New("disk full")

func (fullDisk) Write([]byte) (int, error) { return 0, errFullDisk }

func TestBuildFailures(t *testing.T) {
	const size = 100 << 10
	errSource := errors.New("source failed")
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, c := range []struct {
		ctx  context.Context
		w    io.Writer
		size int
		tail io.Reader
		want error
	}{
		{t.Context(), fullDisk{}, size, strings.NewReader(""), errFullDisk},
		{cancelled, io.Discard, size, strings.NewReader(""), context.Canceled},
		{t.Context(), io.Discard, size - 1, strings.NewReader(""), object.ErrCorrupt},
		{t.Context(), io.Discard, size + 1, strings.NewReader(""), object.ErrCorrupt},
		{t.Context(), io.Discard, size, iotest.ErrReader(errSource), errSource},
	} {
		b := NewBuilder(object.SHA1, func(_ context.Context, id object.ID) (*object.Reader, error) {
			var r io.Reader = bytes.NewReader(gittest.Noise(id.Bytes()[0], c.size))
			if id.Bytes()[0] == 50 {
				r = io.MultiReader(r, c.tail)
			}
			return readerOf(object.Info{ID: id, Type: object.TypeBlob, Size: size}, r), nil
		}, nil)
		for i := range 200 {
			b.Add(object.Info{ID: object.SHA1.ID(bytes.Repeat([]byte{byte(i + 1)}, 20)), Type: object.TypeBlob, Size: size}, Hint(i))
		}
		if _, err := b.Write(c.ctx, c.w); !errors.Is(err, c.want) {
			t.Errorf("got %v, want %v", err, c.want)
		}
	}
}

func TestStageInMemory(t *testing.T) {
	o := openOrigin(t, editedFiles(t, 5, 2, 2))
	all, fsys := o.list("--all"), vfs.NewMem()
	ctx := t.Context()
	var done, total int64
	s, err := o.builder(all, vfs.On(fsys, &BuildOptions{Progress: func(_ string, d, t int64) { done, total = d, t }})).Stage(ctx, "/")
	if err != nil {
		t.Fatal(err)
	}
	p, err := Open(ctx, vfs.On(fsys, OpenDir(ctx, "/")), s.Name, o.format, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	if err := p.Verify(ctx); err != nil || p.Len() != len(all) || done != total || int(total) != len(all) {
		t.Errorf("%d objects, progress %d of %d, %v", p.Len(), done, total, err)
	}
}
