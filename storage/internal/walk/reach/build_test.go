package reach

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/format/midx"
	"github.com/gitkeel/gitkeel/storage/internal/local"
)

// writeBitmaps builds them for the multi-pack-index, if there is one, and else
// for the largest pack. It returns their extension.
func (f *fixture) writeBitmaps() (string, error) {
	src := f.source()
	name, subject := src.View.Packs[0].Name(), must(local.PackSubject(src.View.Packs[0].Pack))
	if data, err := os.ReadFile(f.Path("objects/pack/multi-pack-index")); err == nil {
		subject = must(local.MultiSubject(must(midx.Parse(src.Format, data))))
		name = "multi-pack-index-" + subject.Checksum().String()
	}
	data, ext, err := BuildBitmaps(f.t.Context(), src, subject, f.ids("--all"))
	if err == nil {
		f.Write("objects/pack/"+name+ext, string(data))
	}
	return ext, err
}

// repack replaces the packs by one for each list of objects.
func (f *fixture) repack(lists ...[]string) {
	for _, list := range lists {
		f.Pipe([]byte(strings.Join(list, "\n")+"\n"), "pack-objects", "-q", "pack")
	}
	must(0, os.RemoveAll(f.Path("objects/pack")))
	must(0, os.Mkdir(f.Path("objects/pack"), 0o755))
	for _, file := range must(os.ReadDir(f.Dir)) {
		if name := file.Name(); strings.HasPrefix(name, "pack-") {
			must(0, os.Rename(f.Path(name), f.Path("objects/pack/"+name)))
		}
	}
}

func (f *fixture) writeMIDX() {
	var packs []midx.Pack
	src := f.source()
	for _, p := range src.View.Packs {
		packs = append(packs, midx.Pack{Name: p.Name(), Index: p.Index()})
	}
	var b bytes.Buffer
	must(midx.Write(&b, src.Format, packs))
	f.Write("objects/pack/multi-pack-index", b.String())
}

func TestGitAcceptsOurBitmaps(t *testing.T) {
	t.Parallel()
	for seed, format := range []string{"sha1", "sha256", "sha1"} {
		g, commits := gittest.Random(t, uint64(seed), 90, seed == 1, "--object-format="+format)
		f := open(t, g)
		if all := g.Objects(); seed > 0 {
			f.repack(all[:len(all)/2], all[len(all)/3:len(all)-20], all[len(all)-30:])
			f.writeMIDX()
		}
		if ext, err := f.writeBitmaps(); err != nil || ext != bitmap.GitExt {
			t.Fatal(ext, err)
		}
		index, tested := f.source().View.Bitmaps(t.Context()), 0
		for i, id := range f.ids(commits...) {
			if _, ok := index.Reach(nil, id); ok {
				g.Git("rev-list", "--test-bitmap", commits[i])
				tested++
			}
		}
		if tested < 10 || tested > 50 {
			t.Errorf("%d of %d commits have a bitmap", tested, len(commits))
		}
		if got, want := f.revList("--all", "--use-bitmap-index"), f.revList("--all"); !slices.Equal(got, want) {
			t.Errorf("with the bitmaps git finds %d objects, not %d", len(got), len(want))
		}
		src := f.source()
		if s := must(Reachable(t.Context(), src, f.ids("--all"), false)); !slices.Equal(listed(src, s), f.revList("--all")) || s.Work.Bitmaps == 0 {
			t.Errorf("wrong reachable set, with work %+v", s.Work)
		}
	}
}

func TestSidecar(t *testing.T) {
	t.Parallel()
	for _, multi := range []bool{false, true} {
		g, commits := gittest.Random(t, 3, 60, false)
		f := open(t, g)
		want, older, objects := f.revList("main"), f.revList(commits[30]), g.Objects()
		blobs := f.revList("main", "--filter=object:type=blob", "--filter-provided-objects")[:25]
		objects = slices.DeleteFunc(objects, func(id string) bool { return slices.Contains(blobs, id) })
		if multi {
			f.repack(objects[:100], objects[90:])
			f.writeMIDX()
		} else {
			f.repack(objects)
		}
		if ext, err := f.writeBitmaps(); err != nil || ext != bitmap.SidecarExt {
			t.Fatal(ext, err)
		}
		s, got := f.choose(&Request{Wants: f.ids("main")})
		if !slices.Equal(got, want) || s.Work.Trees > 0 || len(s.Unpacked) != len(blobs) || !s.Unpacked[0].Blob {
			t.Errorf("chose %d of %d objects, %d unpacked, with work %+v", len(got), len(want), len(s.Unpacked), s.Work)
		}
		want = slices.DeleteFunc(want, func(id string) bool { return slices.Contains(older, id) })
		if _, got := f.choose(&Request{Wants: f.ids("main"), Haves: f.ids(commits[30])}); !slices.Equal(got, want) {
			t.Errorf("a fetch chose %d objects, want %d", len(got), len(want))
		}
	}
}

func TestBitmapsOfAPackThatLacksSomething(t *testing.T) {
	t.Parallel()
	for rev, wantErr := range map[string]error{"blob^{}": nil, "main^{tree}": ErrIncomplete} {
		g, _ := gittest.Random(t, 4, 10, false)
		f, id := open(t, g), g.Git("rev-parse", rev)
		elsewhere := g.Pipe([]byte(id+"\n"), "pack-objects", "-q", "--stdout")
		f.repack(slices.DeleteFunc(g.Objects(), func(other string) bool { return other == id }))
		g.Pipe(elsewhere, "unpack-objects", "-q")
		if ext, err := f.writeBitmaps(); !errors.Is(err, wantErr) || ext == bitmap.GitExt {
			t.Errorf("without %s: %q, %v", rev, ext, err)
		}
	}
}

func TestReachableInAPartialClone(t *testing.T) {
	t.Parallel()
	g, _ := gittest.Random(t, 5, 10, false)
	f, id := open(t, g), g.Git("rev-parse", "main^{tree}")
	roots := f.ids("main")
	f.repack(slices.DeleteFunc(g.Objects(), func(other string) bool { return other == id }))
	if _, err := Reachable(t.Context(), f.source(), roots, false); err == nil || !strings.Contains(err.Error(), id) {
		t.Errorf("got %v, want an error that names %s", err, id)
	}
	s := must(Reachable(t.Context(), f.source(), roots, true))
	if len(s.Unpacked) != 1 || s.Unpacked[0].ID.String() != id || len(s.Hints) == 0 {
		t.Errorf("unpacked %v, with %d hints", s.Unpacked, len(s.Hints))
	}
}

func TestTreeNamedAsABlobHidesNothing(t *testing.T) {
	t.Parallel()
	g, _ := gittest.Random(t, 6, 5, false)
	f := open(t, g)
	tree := string(f.ids("main^{tree}")[0].Bytes())
	root := g.Literally("tree", "100644 a\x00"+tree+"40000 b\x00"+tree)
	g.Git("update-ref", "refs/heads/main", g.Git("commit-tree", "-m", "odd", root))
	f.repack(g.Objects())
	if _, err := Reachable(t.Context(), f.source(), f.ids("main"), false); !errors.Is(err, object.ErrCorrupt) {
		t.Errorf("got %v", err)
	}
}

func TestBitmapsThatAppearBeforeTheirIndex(t *testing.T) {
	t.Parallel()
	g, _ := gittest.Random(t, 7, 5, false)
	g.Git("-c", "repack.writeBitmaps=false", "repack", "-qad")
	g.Git("multi-pack-index", "write", "--bitmap")
	f, name := open(t, g), g.Path("objects/pack/multi-pack-index")
	must(0, os.Rename(name, g.Path("aside")))
	if f.source().View.Bitmaps(t.Context()) != nil {
		t.Fatal("found bitmaps without their index")
	}
	must(0, os.Rename(g.Path("aside"), name))
	if f.source().View.Bitmaps(t.Context()) == nil {
		t.Error("the bitmaps stay ignored")
	}
}
