package local

import (
	"context"
	"io/fs"

	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
)

// ChainWithPacks is the file that lists the commit-graph's layers, where
// [Options.GraphWithPacks] is set.
const ChainWithPacks = "commit-graph-chain"

func (v *View) graphWithPacks(ctx context.Context) *commitgraph.Graph {
	s := v.store
	chain, err := s.Home.Open(ctx, ChainWithPacks)
	if err != nil {
		return nil
	}
	defer chain.Close()
	text, err := chain.Map()
	if err != nil {
		return nil
	}
	return s.graph.get(v, string(text), func(m *mappings) (g *commitgraph.Graph, final bool) {
		final = true
		load := func() (err error) {
			g, err = s.loadChainWithPacks(ctx, text, m)
			return err
		}
		if s.tryIndex(ctx, ChainWithPacks, m, &final, load) {
			return g, final
		}
		return nil, final
	})
}

func (s *Store) loadChainWithPacks(ctx context.Context, chain []byte, m *mappings) (g *commitgraph.Graph, err error) {
	layers, err := commitgraph.ParseChain(s.Format, chain)
	if err != nil {
		return nil, err
	}
	if len(layers) == 0 {
		return nil, fs.ErrNotExist
	}
	for _, layer := range layers {
		data, err := m.open(ctx, s.Home, commitgraph.LayerName(layer))
		if err != nil {
			return nil, err
		}
		if g, err = commitgraph.Parse(s.Format, data, g); err != nil {
			return nil, err
		}
	}
	return g, g.Verify()
}
