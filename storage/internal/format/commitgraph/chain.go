package commitgraph

import (
	"bytes"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
)

// ParseChain reads the file commit-graph-chain, which has a line with the
// checksum of each layer, lowest first.
func ParseChain(f object.Format, text []byte) ([]object.ID, error) {
	var layers []object.ID
	for line := range bytes.FieldsSeq(text) {
		id, err := f.ParseID(string(line))
		if err != nil {
			return nil, fmt.Errorf("commit-graph chain: %w: %v", object.ErrCorrupt, err)
		}
		layers = append(layers, id)
		if len(layers) > maxLayers {
			return nil, fmt.Errorf("commit-graph chain: %w: more than %d layers", object.ErrCorrupt, maxLayers)
		}
	}
	return layers, nil
}

// Chain returns the commit-graph-chain file that lists the graph's layers.
func (g *Graph) Chain() []byte {
	var text []byte
	for _, id := range g.checksums() {
		text = fmt.Appendln(text, id)
	}
	return text
}

// LayerName returns the file name of the layer that has a checksum.
func LayerName(checksum object.ID) string { return "graph-" + checksum.String() + ".graph" }

func (g *Graph) checksums() []object.ID {
	if g == nil {
		return nil
	}
	return append(g.base.checksums(), g.Checksum())
}

func concat(ids []object.ID) []byte {
	var b []byte
	for _, id := range ids {
		b = append(b, id.Bytes()...)
	}
	return b
}
