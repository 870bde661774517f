package commitgraph

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

const (
	singleFile = ".git/objects/info/commit-graph"
	layersDir  = ".git/objects/info/commit-graphs/"
)

func must[T any](t testing.TB) func(T, error) T {
	return func(v T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// oddHistory adds an octopus merge, and clocks so wrong that a corrected date
// overflows.
func oddHistory(t testing.TB, f object.Format) *gittest.Repo {
	repo := gittest.History(t, "--object-format="+f.String())
	tree := repo.Git("rev-parse", "main^{tree}")
	commit := func(time int64, parents ...string) string {
		text := "tree " + tree + "\n"
		for _, p := range parents {
			text += "parent " + repo.Git("rev-parse", p) + "\n"
		}
		return repo.Literally("commit", fmt.Sprintf("%sauthor A <a@b> %d +0000\ncommitter A <a@b> %[2]d +0000\n\nodd\n", text, time))
	}
	repo.Git("update-ref", "refs/heads/main", commit(5, commit(4_000_000_000, "main", "side", "main~3", commit(0))))
	return repo
}

func commitsOf(t testing.TB, repo *gittest.Repo, f object.Format, rev string) []Commit {
	var commits []Commit
	parse := must[object.ID](t)
	for line := range strings.Lines(repo.Git("log", "--format=%ct %H %T %P", rev)) {
		var c Commit
		fields := strings.Fields(line)
		must[int](t)(fmt.Sscan(fields[0], &c.Time))
		c.ID, c.Tree = parse(f.ParseID(fields[1])), parse(f.ParseID(fields[2]))
		for _, p := range fields[3:] {
			c.Parents = append(c.Parents, parse(f.ParseID(p)))
		}
		commits = append(commits, c)
	}
	return commits
}

func written(t testing.TB, f object.Format, base *Graph, commits []Commit) ([]byte, *Graph) {
	var out bytes.Buffer
	checksum := must[object.ID](t)(Write(&out, f, base, commits))
	g := must[*Graph](t)(Parse(f, out.Bytes(), base))
	if err := g.Verify(); err != nil || g.Checksum() != checksum {
		t.Errorf("checksum %s, want %s: %v", g.Checksum(), checksum, err)
	}
	return out.Bytes(), g
}

func checkGraph(t *testing.T, g *Graph, commits []Commit) {
	t.Helper()
	if g.Len() != len(commits) {
		t.Errorf("%d commits, want %d", g.Len(), len(commits))
	}
	for _, c := range commits {
		pos, ok := g.Find(c.ID)
		var parents []object.ID
		for _, p := range g.AppendParents(nil, pos) {
			if parents = append(parents, g.ID(int(p))); g.Generation(int(p)) >= g.Generation(pos) {
				t.Errorf("%s is not after its parent", c.ID)
			}
		}
		if !ok || g.ID(pos) != c.ID || g.Tree(pos) != c.Tree || g.Time(pos) != c.Time || !slices.Equal(parents, c.Parents) {
			t.Errorf("%s is misread", c.ID)
		}
	}
	buf := make([]uint32, 0, 8)
	if n := testing.AllocsPerRun(5, func() {
		pos, _ := g.Find(commits[0].ID)
		if _, ok := g.Find(g.Tree(pos)); ok || len(g.AppendParents(buf, pos)) > 8 {
			t.Error("found a tree")
		}
	}); n > 0 {
		t.Errorf("a lookup allocates %v times", n)
	}
}

func TestSingleFileIsGits(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		repo := oddHistory(t, f)
		commits := commitsOf(t, repo, f, "main")
		repo.Git("commit-graph", "write", "--reachable")
		ours, g := written(t, f, nil, slices.Concat(commits, commits[:3]))
		if !bytes.Equal(ours, must[[]byte](t)(os.ReadFile(repo.Path(singleFile)))) || !g.corrected || g.longDates == nil || g.edges == nil {
			t.Errorf("%s: the file is not git's, or lacks a chunk", f)
		}
		checkGraph(t, g, commits)
	}
}

func TestChain(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		for _, version := range []string{"1", "2"} {
			// Git writes two layers, with chunks that we ignore, and we add one.
			repo := oddHistory(t, f)
			for _, rev := range []string{"side", "main~6"} {
				repo.Pipe(repo.Pipe(nil, "rev-parse", rev), "-c", "commitGraph.generationVersion="+version,
					"commit-graph", "write", "--stdin-commits", "--split=no-merge", "--changed-paths")
			}
			read, chain := must[[]byte](t), layersDir+"commit-graph-chain"
			var g *Graph
			for _, id := range must[[]object.ID](t)(ParseChain(f, read(os.ReadFile(repo.Path(chain))))) {
				g = must[*Graph](t)(Parse(f, read(os.ReadFile(repo.Path(layersDir+LayerName(id)))), g))
			}
			checkGraph(t, g, commitsOf(t, repo, f, "main~6"))

			commits := commitsOf(t, repo, f, "main")
			layer, top := written(t, f, g, commits)
			checkGraph(t, top, commits)
			if _, err := Parse(f, layer, g.Base()); !errors.Is(err, object.ErrCorrupt) || top.corrected != (version == "2") {
				t.Errorf("on the wrong base: %v; corrected dates: %v", err, top.corrected)
			}
			if err := os.Remove(repo.Path(chain)); err != nil {
				t.Fatal(err)
			}
			repo.Write(layersDir+LayerName(top.Checksum()), string(layer))
			repo.Write(chain, string(top.Chain()))
			repo.Git("commit-graph", "verify")
		}
	}
}

func TestWriteRefusesImpossibleHistory(t *testing.T) {
	a, b := object.SHA1.ID(gittest.Noise(1, 20)), object.SHA1.ID(gittest.Noise(2, 20))
	commits := []Commit{{a, object.CommitLinks{Parents: []object.ID{b}}}, {b, object.CommitLinks{Parents: []object.ID{a}}}}
	for n, cause := range map[int]string{1: "is not in the graph", 2: "is its own ancestor"} {
		_, err := Write(io.Discard, object.SHA1, nil, commits[:n])
		errtest.Says(t, err, cause)
	}
}

func smallGraph(t testing.TB) []byte {
	var commits []Commit
	var parents []object.ID
	for i := range 5 {
		id := object.SHA1.ID(gittest.Noise(byte(i), 20))
		commits = append(commits, Commit{id, object.CommitLinks{Tree: id, Parents: parents, Time: int64(i%2) << 33}})
		parents = append(parents, id)
	}
	data, _ := written(t, object.SHA1, nil, commits)
	return data
}

// exercise calls everything on a graph that parses.
func exercise(t *testing.T, data []byte) error {
	g, err := Parse(object.SHA1, data, nil)
	if err != nil {
		return err
	}
	for pos := range g.Len() {
		g.Find(g.Tree(pos))
		for _, p := range g.AppendParents(nil, pos) {
			if g.Generation(int(p)) >= g.Generation(pos) {
				t.Errorf("%s could be its own ancestor", g.ID(pos))
			}
		}
	}
	return g.Verify()
}

func TestDamage(t *testing.T) {
	good := smallGraph(t)
	for i := range good {
		for _, bit := range []byte{1, 4, 0x80} {
			data := slices.Clone(good)
			data[i] ^= bit
			for _, data := range [][]byte{data, good[:i:i]} {
				if err := exercise(t, data); !errors.Is(err, object.ErrCorrupt) && !errors.Is(err, errors.ErrUnsupported) {
					t.Fatalf("byte %d: got %v", i, err)
				}
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	git := gittest.Init(f)
	git.Commit(map[string]string{"a": "1"})
	git.Commit(map[string]string{"a": "2"})
	git.Git("commit-graph", "write", "--reachable", "--changed-paths")
	f.Add(must[[]byte](f)(os.ReadFile(git.Path(singleFile))))
	f.Add([]byte(git.Git("rev-list", "main") + "\n")) // As a chain.
	f.Add(smallGraph(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = exercise(t, data)
		if layers, _ := ParseChain(object.SHA1, data); len(layers) > maxLayers {
			t.Error("too many layers")
		}
	})
}
