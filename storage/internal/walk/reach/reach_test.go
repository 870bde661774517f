package reach

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/local"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// fixture is a bare repository as git and as a Store see it.
type fixture struct {
	*gittest.Repo
	t     *testing.T
	store *local.Store
	log   bytes.Buffer
}

func open(t *testing.T, g *gittest.Repo) *fixture {
	f := &fixture{Repo: g, t: t}
	f.store = local.Open(t.Context(), vfs.OS{}, g.Path("objects"), local.Options{
		Format: must(object.ParseFormat(g.Git("rev-parse", "--show-object-format"))),
		Cache:  pack.NewCache(8 << 20), Logger: slog.New(slog.NewTextHandler(&f.log, nil)),
	})
	t.Cleanup(f.store.Close)
	return f
}

func (f *fixture) source() Source {
	v := must(f.store.Rescan(f.t.Context()))
	f.t.Cleanup(v.Release)
	return Source{View: v, Format: v.Format()}
}

func (f *fixture) ids(revs ...string) (ids []object.ID) {
	for hex := range strings.FieldsSeq(f.Git(append([]string{"rev-parse"}, revs...)...)) {
		ids = append(ids, must(object.ParseID(hex)))
	}
	return ids
}

// choose returns a selection and its objects, sorted.
func (f *fixture) choose(req *Request) (*Selection, []string) {
	f.t.Helper()
	src := f.source()
	s, err := Select(f.t.Context(), src, req)
	if err != nil {
		f.t.Fatal(err)
	}
	return s, listed(src, s)
}

func listed(src Source, s *Selection) (ids []string) {
	for i, ranks := range s.Packed {
		p := src.View.Packs[i]
		for rank := range ranks.From(0) {
			ids = append(ids, p.Index().ID(must(p.Order()).Pos(rank)).String())
		}
	}
	for _, o := range s.Unpacked {
		ids = append(ids, o.ID.String())
	}
	slices.Sort(ids)
	return ids
}

func (f *fixture) revList(revs ...string) []string {
	return slices.Sorted(strings.FieldsSeq(f.Git(append([]string{"rev-list", "--objects", "--no-object-names"}, revs...)...)))
}

// glob returns the one file that matches, made writable.
func (f *fixture) glob(pattern string) string {
	f.t.Helper()
	names := must(filepath.Glob(f.Path(pattern)))
	if len(names) != 1 || os.Chmod(names[0], 0o644) != nil {
		f.t.Fatalf("%s matches %v", pattern, names)
	}
	return names[0]
}

const (
	wideFiles   = 200
	wideCommits = 600
)

// wide returns a line of commits that each change one of many files in dir/,
// beside the directory still/.
func wide(t *testing.T) *fixture {
	var b bytes.Buffer
	for i := range wideCommits {
		fmt.Fprintf(&b, "commit refs/heads/main\ncommitter T <t@example.test> %d +0000\ndata 0\n", 1_000_000_000+i)
		change := func(name string) { fmt.Fprintf(&b, "M 100644 inline %s\ndata <<.\n%s %d\n.\n", name, name, i) }
		for j := range wideFiles * (1 - min(i, 1)) {
			change(fmt.Sprint("dir/", j))
			change(fmt.Sprint("still/", j))
		}
		change(fmt.Sprint("dir/", i%wideFiles))
	}
	g := gittest.Init(t, "--bare")
	g.Pipe(b.Bytes(), "fast-import", "--quiet")
	return open(t, g)
}

func TestWork(t *testing.T) {
	t.Parallel()
	f := wide(t)
	all, tip, behind := f.revList("main"), f.ids("main"), f.ids("main~5")
	expect := func(name string, req *Request, want []string, most Work) *Selection {
		t.Helper()
		s, got := f.choose(req)
		if w := s.Work; w.Commits > most.Commits || w.Trees > most.Trees || w.Entries > most.Entries || w.Bitmaps > most.Bitmaps {
			t.Errorf("%s: work %+v, want at most %+v", name, w, most)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: chose %d objects, want %d", name, len(got), len(want))
		}
		return s
	}
	// Reading every entry of every tree would look up 120,000.
	clone := expect("clone", &Request{Wants: tip}, all, Work{Commits: wideCommits, Trees: 2*wideCommits + 1, Entries: 6 * wideCommits})
	if len(clone.Hints) > 0 {
		t.Errorf("a clone of one pack kept %d hints", len(clone.Hints))
	}
	expect("tree:0", &Request{Wants: tip, Filter: must(ParseFilter("tree:0"))}, f.revList("main", "--filter=tree:0"), Work{Commits: wideCommits})
	expect("depth 1", &Request{Wants: tip, Depth: 1}, f.revList("main", "-1"), Work{Commits: 1, Trees: 3, Entries: 2*wideFiles + 2})

	fetch := &Request{Wants: tip, Haves: behind, Thin: true}
	thin := expect("fetch", fetch, f.revList("main~5..main"), Work{Commits: 20, Trees: 15, Entries: 4 * wideFiles})
	var bases []object.ID
	for _, o := range thin.Bases {
		bases = append(bases, o.ID)
	}
	want := f.ids("main~5:", "main~5:dir", "main~5:dir/195", "main~5:dir/196", "main~5:dir/197", "main~5:dir/198", "main~5:dir/199")
	if !slices.Equal(bases, want) {
		t.Errorf("bases %v, want %v", bases, want)
	}

	f.Git("commit-graph", "write", "--reachable")
	expect("commit-graph", &Request{Wants: tip}, all, Work{Trees: 2*wideCommits + 1, Entries: 6 * wideCommits})
	f.Git("repack", "-qadb")
	expect("bitmap", &Request{Wants: tip}, all, Work{Bitmaps: 1})
	expect("bitmap, blob:none", &Request{Wants: tip, Filter: must(ParseFilter("blob:none"))}, f.revList("main", "--filter=blob:none"), Work{Bitmaps: 1})
	expect("bitmap, fetch", fetch, f.revList("main~5..main"), Work{Trees: 1, Bitmaps: 2})

	// Both indexes outlast a change to the packs, and cover what they can.
	before := f.source()
	graph, bitmaps := before.View.CommitGraph(t.Context()), before.View.Bitmaps(t.Context())
	f.Git("update-ref", "refs/heads/main", f.Git("commit-tree", "-m", "new", "-p", "main", "main~9^{tree}"))
	f.Git("repack", "-qd", "--no-write-bitmap-index")
	expect("after a push", &Request{Wants: f.ids("main")}, f.revList("main"), Work{Commits: 1, Bitmaps: 1})
	after := f.source()
	if after.View == before.View || after.View.CommitGraph(t.Context()) != graph || after.View.Bitmaps(t.Context()) != bitmaps {
		t.Error("a new pack made the indexes load again")
	}

	after.Shallow = f.ids("main~3")
	if s := must(Select(t.Context(), after, &Request{Wants: f.ids("main")})); s.Work.Bitmaps > 0 || s.Work.Commits != 4 {
		t.Errorf("a shallow repository used an index: %+v", s.Work)
	}
}

func TestDamagedIndexesAreIgnored(t *testing.T) {
	t.Parallel()
	g, _ := gittest.Random(t, 1, 40, false)
	g.Git("repack", "-qadb")
	g.Git("commit-graph", "write", "--reachable")
	g.Git("multi-pack-index", "write", "--bitmap")
	f := open(t, g)
	want, wants := f.revList("--all"), f.ids("--all")
	for _, pattern := range []string{"pack/multi-pack-index-*.bitmap", "pack/multi-pack-index", "pack/pack-*.bitmap", "info/commit-graph"} {
		name := f.glob("objects/" + pattern)
		good := must(os.ReadFile(name))
		flipped := slices.Clone(good)
		flipped[len(good)*2/3] ^= 1
		for _, bad := range [][]byte{flipped, good[:len(good)/2], nil} {
			if err := os.WriteFile(name, bad, 0o644); err != nil {
				t.Fatal(err)
			}
			fresh := open(t, g)
			for range 2 {
				if _, got := fresh.choose(&Request{Wants: wants}); !slices.Equal(got, want) {
					t.Errorf("%s: wrong objects", pattern)
				}
			}
			if n := strings.Count(fresh.log.String(), filepath.Base(name)); n == 0 || strings.Count(fresh.log.String(), "\n") > 3 {
				t.Errorf("%s: want one warning a file, got:\n%s", pattern, &fresh.log)
			}
		}
	}
}

func TestStaleIndexes(t *testing.T) {
	t.Parallel()
	g, commits := gittest.Random(t, 2, 20, false)
	g.Git("repack", "-qadb")
	g.Git("commit-graph", "write", "--reachable")
	f := open(t, g)
	stale, graph := must(os.ReadFile(f.glob("objects/pack/*.bitmap"))), must(os.ReadFile(f.glob("objects/info/commit-graph")))
	gone := f.ids("main")
	g.Pipe([]byte(g.Git("for-each-ref", "--format=delete %(refname)")+"\n"), "update-ref", "--stdin")
	g.Git("update-ref", "refs/heads/main", commits[9])
	g.Git("repack", "-qadb")
	g.Git("prune")
	if err := errors.Join(os.WriteFile(f.glob("objects/pack/*.bitmap"), stale, 0o644), os.WriteFile(f.glob("objects/info/commit-graph"), graph, 0o644)); err != nil {
		t.Fatal(err)
	}
	if _, got := f.choose(&Request{Wants: f.ids("main")}); !slices.Equal(got, f.revList("main")) || !strings.Contains(f.log.String(), "it describes") {
		t.Errorf("chose %d objects, and logged %s", len(got), &f.log)
	}
	if _, err := NewCommits(t.Context(), f.source(), gone, nil); !errors.Is(err, object.ErrNotFound) {
		t.Errorf("a pruned commit: %v", err)
	}
}

// nest returns a commit whose trees have the same subtree under each name.
func nest(t *testing.T, depth int, names ...string) (*fixture, []object.ID) {
	f := open(t, gittest.Init(t, "--bare"))
	objects := map[object.ID]*object.Reader{}
	b := pack.NewBuilder(object.SHA1, func(_ context.Context, id object.ID) (*object.Reader, error) {
		return objects[id], nil
	}, &pack.BuildOptions{Window: -1})
	add := func(typ object.Type, data []byte) object.ID {
		id := must(object.SHA1.Hash(typ, data))
		objects[id] = &object.Reader{Info: object.Info{ID: id, Type: typ, Size: int64(len(data))}, ReadCloser: io.NopCloser(bytes.NewReader(data))}
		b.Add(objects[id].Info, 0)
		return id
	}
	id, mode := add(object.TypeBlob, []byte("leaf")), object.ModeFile
	for range depth {
		var tree object.Tree
		for _, name := range names {
			tree.Entries = append(tree.Entries, object.TreeEntry{Name: name, Mode: mode, ID: id})
		}
		id, mode = add(object.TypeTree, tree.Encode()), object.ModeDir
	}
	id = add(object.TypeCommit, fmt.Appendf(nil, "tree %s\ncommitter T <t@example.test> 1 +0000\n\n", id))
	must(b.Stage(t.Context(), f.Path("objects/pack")))
	return f, []object.ID{id}
}

func TestRepeatedSubtrees(t *testing.T) {
	gittest.Heavy(t)
	t.Parallel()
	const depth = 40
	f, wants := nest(t, depth, "a", "b", "c")
	for spec, want := range map[string]int{"blob:limit=1k": depth + 2, "tree:30": 31, "sparse:oid=x": depth + 2} {
		req := &Request{Wants: wants, Filter: must(ParseFilter(spec))}
		if len(req.Filter.Sparse) > 0 {
			req.Patterns = [][]byte{[]byte("/a/b/\n!c\n**/b/**/a\n")}
		}
		if s, got := f.choose(req); len(got) != want || s.Work.Trees > 8*depth {
			t.Errorf("%s: %d objects, want %d; work %+v", spec, len(got), want, s.Work)
		}
	}
	req := &Request{Wants: wants, Filter: must(ParseFilter("sparse:oid=x")), Patterns: [][]byte{[]byte("**/a" + strings.Repeat("/*", 30) + "/x")}}
	if _, err := Select(t.Context(), f.source(), req); !errors.Is(err, errSparseCost) {
		t.Errorf("patterns that tell a billion paths apart: %v", err)
	}
}

func TestTreeDepthLimit(t *testing.T) {
	t.Parallel()
	f, wants := nest(t, 5000, "d")
	src := f.source()
	if _, err := Select(t.Context(), src, &Request{Wants: wants}); err == nil || !strings.Contains(err.Error(), "core.maxTreeDepth (2048)") {
		t.Errorf("got %v", err)
	}
	src.MaxTreeDepth = 5000
	if got := listed(src, must(Select(t.Context(), src, &Request{Wants: wants}))); len(got) != 5002 {
		t.Errorf("chose %d objects", len(got))
	}
}

func TestCancel(t *testing.T) {
	t.Parallel()
	f, wants := nest(t, 4500, "d")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	src := f.source()
	src.MaxTreeDepth = 5000
	if _, err := Select(ctx, src, &Request{Wants: wants, Progress: func(int) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestNewCommits(t *testing.T) {
	t.Parallel()
	for seed := range uint64(2) {
		g, commits := gittest.Random(t, seed, 80, seed == 1)
		f, rng := open(t, g), rand.New(rand.NewPCG(seed, 0))
		for range 10 {
			tip, known := commits[40+rng.IntN(40)], commits[rng.IntN(70)]
			behind, reached := strings.Fields(g.Git("rev-list", known)), strings.Fields(g.Git("rev-list", tip))
			done := map[string]bool{}
			for _, id := range behind {
				done[id] = true
			}
			absent := must(object.ParseID(strings.Repeat("1", 40)))
			for _, c := range must(NewCommits(t.Context(), f.source(), f.ids(tip, "blob"), append(f.ids(known, "tree"), absent))) {
				if slices.ContainsFunc(c.Parents, func(id object.ID) bool { return !done[id.String()] }) {
					t.Fatalf("%s comes before a parent", c.ID)
				}
				if seed == 0 && done[c.ID.String()] {
					t.Fatalf("%s is known", c.ID)
				}
				done[c.ID.String()] = true
			}
			if slices.ContainsFunc(reached, func(id string) bool { return !done[id] }) {
				t.Fatalf("%s..%s is incomplete", known, tip)
			}
		}
	}
}

func TestNewCommitsOnTopOfARefReadsNoOtherRef(t *testing.T) {
	t.Parallel()
	g := gittest.History(t).Bare()
	f := open(t, g)
	// Reading this would fail.
	broken := g.Literally("commit", "garbage")
	tip := g.Git("commit-tree", "-m", "new", "-p", "main", "main^{tree}")
	if got, err := NewCommits(t.Context(), f.source(), f.ids(tip), f.ids("--all", broken)); err != nil || len(got) != 1 {
		t.Errorf("got %v, %v", got, err)
	}
}
