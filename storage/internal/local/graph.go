package local

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
)

const (
	graphFile = "info/commit-graph"
	layersDir = "info/commit-graphs"
	chainFile = layersDir + "/commit-graph-chain"
)

// CommitGraph returns the repository's commit-graph or else an alternate's,
// verified, or nil. It may list commits that are gone. It is valid for as long
// as the View is, under a vfs.Guard.
func (v *View) CommitGraph(ctx context.Context) *commitgraph.Graph {
	if v.Base != nil {
		return v.Base.CommitGraph(ctx)
	}
	if v.store.GraphWithPacks {
		return v.graphWithPacks(ctx)
	}
	s := v.store
	var names []string
	var stamp []byte
	for _, d := range v.dirs {
		for _, name := range []string{graphFile, chainFile} {
			name = filepath.Join(d.path, name)
			if info, err := s.fs.Stat(name); err == nil {
				names, stamp = append(names, name), fmt.Appendln(stamp, name, info.Size(), info.ModTime().UnixNano())
			}
		}
	}
	return s.graph.get(v, string(stamp), func(m *mappings) (g *commitgraph.Graph, final bool) {
		final = true
		for _, name := range names {
			load := func() (err error) {
				g, err = v.loadGraph(name, m)
				return err
			}
			if s.tryIndex(ctx, name, m, &final, load) {
				return g, final
			}
		}
		return nil, final
	})
}

func (v *View) loadGraph(name string, m *mappings) (g *commitgraph.Graph, err error) {
	if filepath.Base(name) == filepath.Base(graphFile) {
		g, err = v.loadLayer(name, nil, m)
	} else {
		g, err = v.loadChain(name, m)
	}
	if err != nil {
		return nil, err
	}
	return g, g.Verify()
}

func (v *View) loadChain(name string, m *mappings) (*commitgraph.Graph, error) {
	text, err := vfs.ReadFile(v.store.fs, name)
	if err != nil {
		return nil, err
	}
	layers, err := commitgraph.ParseChain(v.Format(), text)
	var g *commitgraph.Graph
	for i := 0; i < len(layers) && err == nil; i++ {
		base := g
		for _, d := range v.dirs { // A fork's chain may rest on its alternate's.
			path := filepath.Join(d.path, layersDir, commitgraph.LayerName(layers[i]))
			g, err = v.loadLayer(path, base, m)
			if !vfs.Absent(err) {
				break
			}
		}
		if err == nil && g.Checksum() != layers[i] {
			err = fmt.Errorf("%w: layer %s has another checksum", object.ErrCorrupt, layers[i])
		}
	}
	return g, err
}

func (v *View) loadLayer(name string, base *commitgraph.Graph, m *mappings) (*commitgraph.Graph, error) {
	f, err := vfs.Open(v.store.fs, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	data, unmap, err := f.Map(info.Size())
	if err != nil {
		return nil, err
	}
	m.unmap = append(m.unmap, unmap)
	return commitgraph.Parse(v.Format(), data, base)
}
