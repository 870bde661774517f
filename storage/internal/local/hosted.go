package local

import (
	"context"
	"io/fs"

	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
)

// HostedChain lists the layers of a hosted repository's commit-graph. It and
// they are kept with the packs.
const HostedChain = "commit-graph-chain"

func (v *View) hostedGraph(ctx context.Context) *commitgraph.Graph {
	s := v.store
	chain, err := s.Home.Open(ctx, HostedChain)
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
		if s.tryIndex(ctx, HostedChain, m, &final, func() (err error) { g, err = s.loadHosted(ctx, text, m); return err }) {
			return g, final
		}
		return nil, final
	})
}

func (s *Store) loadHosted(ctx context.Context, chain []byte, m *mappings) (g *commitgraph.Graph, err error) {
	layers, err := commitgraph.ParseChain(s.Format, chain)
	if err != nil {
		return nil, err
	} else if len(layers) == 0 {
		return nil, fs.ErrNotExist
	}
	for _, layer := range layers {
		data, err := m.open(ctx, s.Home, commitgraph.LayerName(layer))
		if err != nil {
			return nil, err
		} else if g, err = commitgraph.Parse(s.Format, data, g); err != nil {
			return nil, err
		}
	}
	return g, g.Verify()
}
