package gc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
	"github.com/gitkeel/gitkeel/storage/internal/local"
)

// The files of a commit-graph, below the objects directory. Git prefers the
// single file to a chain of layers.
const (
	GraphFile = "info/commit-graph"
	LayersDir = "info/commit-graphs"
	ChainFile = LayersDir + "/commit-graph-chain"
)

func (g *run) path(name ...string) string {
	return filepath.Join(g.Store.Dir, filepath.Join(name...))
}

func (g *run) canWriteGraph() bool { return !g.NoGraph && len(g.Source.Shallow) == 0 }

// extendGraph adds a layer with the live commits that the chain lacks. Layers
// are merged to stay in a geometric progression.
func (g *run) extendGraph(ctx context.Context) error {
	if !g.canWriteGraph() {
		return nil
	}
	old := g.View.CommitGraph(ctx)
	base := old
	if !g.ownChain(old) {
		base = nil
	}
	commits, err := g.commits(ctx, old, base)
	if errors.Is(err, object.ErrNotFound) {
		return nil // A commit is external, promised or lost, and the walk will tell which.
	}
	if err != nil || len(commits) == 0 {
		return err
	}
	// Absorb each top layer that is too small to stay below the new one.
	for ; base != nil && base.Len()-base.Base().Len() < factor*len(commits); base = base.Base() {
		for pos := base.Base().Len(); pos < base.Len(); pos++ {
			commits = append(commits, commitAt(base, pos))
		}
	}
	return g.writeGraph(ctx, base, commits)
}

// trimGraph rewrites or removes a commit-graph that lists a doomed commit. Git
// reports a graph as damaged if it lists a commit that is gone.
func (g *run) trimGraph(ctx context.Context) error {
	if len(g.doomed) == 0 {
		return nil
	}
	old := g.View.CommitGraph(ctx)
	stale := old == nil // A damaged one may list anything.
	for id := range g.doomed {
		if _, listed := old.Find(id); listed {
			stale = true
		}
	}
	if !stale {
		return nil
	}
	if g.canWriteGraph() {
		commits, err := g.commits(ctx, old, nil)
		if err == nil && len(commits) > 0 {
			return g.writeGraph(ctx, nil, commits)
		}
		if err != nil && !errors.Is(err, object.ErrNotFound) {
			return err
		}
	}
	return g.removeGraphs(ctx, nil)
}

// ownChain reports whether a graph is a chain of the repository's own files.
func (g *run) ownChain(graph *commitgraph.Graph) bool {
	if g.Store.GraphWithPacks {
		return true
	}
	_, err := g.FS.Stat(g.path(GraphFile))
	if graph == nil || !vfs.Absent(err) {
		return false
	}
	for ; graph != nil; graph = graph.Base() {
		if _, err := g.FS.Stat(g.path(LayersDir, commitgraph.LayerName(graph.Checksum()))); err != nil {
			return false
		}
	}
	return true
}

// commits returns the live commits that base lacks. It takes them from the graph
// old where it can, and reads the objects of the others.
func (g *run) commits(ctx context.Context, old, base *commitgraph.Graph) (commits []commitgraph.Commit, err error) {
	seen := map[object.ID]bool{}
	for todo := g.Tips(); len(todo) > 0; {
		id := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		if _, done := base.Find(id); done || seen[id] {
			continue
		}
		seen[id] = true
		c, err := g.readCommit(ctx, old, id)
		if err != nil {
			return nil, err
		}
		todo = append(todo, c.Parents...)
		if !c.ID.IsZero() {
			commits = append(commits, c)
		}
	}
	return commits, nil
}

// readCommit returns a commit from the graph old, or else from its object. For any
// other type the result has no ID. A tag's target is given as a parent, so that
// the caller's walk follows it.
func (g *run) readCommit(ctx context.Context, old *commitgraph.Graph, id object.ID) (c commitgraph.Commit, err error) {
	if pos, ok := old.Find(id); ok {
		return commitAt(old, pos), nil
	}
	info, err := g.View.Stat(ctx, id)
	if err != nil || info.Type != object.TypeCommit && info.Type != object.TypeTag {
		return c, err
	}
	_, data, err := g.View.Bytes(ctx, id)
	if err != nil {
		return c, err
	}
	if info.Type == object.TypeTag {
		tag, err := object.ParseTag(g.Store.Format, data)
		if err != nil {
			return c, fmt.Errorf("%s %s: %w", info.Type, id, err)
		}
		c.Parents = []object.ID{tag.Target}
		return c, nil
	}
	c.ID = id
	if err := c.Parse(g.Store.Format, data); err != nil {
		return c, fmt.Errorf("%s %s: %w", info.Type, id, err)
	}
	return c, nil
}

func commitAt(graph *commitgraph.Graph, pos int) commitgraph.Commit {
	c := commitgraph.Commit{ID: graph.ID(pos), CommitLinks: object.CommitLinks{Tree: graph.Tree(pos), Time: graph.Time(pos)}}
	for _, parent := range graph.AppendParents(nil, pos) {
		c.Parents = append(c.Parents, graph.ID(int(parent)))
	}
	return c
}

// writeGraph writes some commits as a new layer on base, and removes all other
// graph files.
func (g *run) writeGraph(ctx context.Context, base *commitgraph.Graph, commits []commitgraph.Commit) error {
	var layer bytes.Buffer
	checksum, err := commitgraph.Write(&layer, g.Store.Format, base, commits)
	if err != nil {
		return err
	}
	chain := fmt.Appendln(base.Chain(), checksum)
	if err := g.saveGraph(ctx, commitgraph.LayerName(checksum), layer.Bytes(), chain); err != nil {
		return err
	}
	return g.removeGraphs(ctx, strings.Fields(string(chain)))
}

func (g *run) saveGraph(ctx context.Context, name string, layer, chain []byte) error {
	if g.Store.GraphWithPacks {
		return g.Store.Home.Publish(ctx, []pack.Upload{upload(name, layer), upload(local.ChainWithPacks, chain)})
	}
	if err := vfs.MkdirAll(g.FS, g.path(LayersDir)); err != nil {
		return err
	}
	if err := vfs.WriteFile(g.FS, g.path(LayersDir, name), layer, 0o666); err != nil {
		return err
	}
	return vfs.WriteFile(g.FS, g.path(ChainFile), chain, 0o666)
}

// removeGraphs removes the single file and each layer that chain lacks, and the
// chain's own file if it is empty.
func (g *run) removeGraphs(ctx context.Context, chain []string) error {
	unused := func(name string) bool {
		hash, isLayer := strings.CutSuffix(strings.TrimPrefix(name, "graph-"), ".graph")
		return isLayer && !slices.Contains(chain, hash)
	}
	if g.Store.GraphWithPacks {
		return retireIf(ctx, g.Store.Home, func(f pack.FileInfo, _ func(string) bool) bool {
			return unused(f.Name) || f.Name == local.ChainWithPacks && len(chain) == 0
		})
	}
	listings := []string{g.path(GraphFile)}
	if len(chain) == 0 {
		listings = append(listings, g.path(ChainFile))
	}
	for _, name := range listings {
		err := g.FS.Remove(name)
		if err == nil {
			err = g.FS.SyncDir(filepath.Dir(name)) // Before the commits that it lists go.
		}
		if err != nil && !vfs.Absent(err) {
			return err
		}
	}
	entries, err := g.FS.ReadDir(g.path(LayersDir))
	for _, e := range entries {
		if unused(e.Name()) {
			err = errors.Join(err, vfs.RemoveAll(g.FS, g.path(LayersDir, e.Name())))
		}
	}
	if vfs.Absent(err) {
		return nil
	}
	return err
}
