package fsck

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/bitmap"
	"github.com/gitkeel/gitkeel/storage/internal/format/commitgraph"
	"github.com/gitkeel/gitkeel/storage/internal/format/midx"
	"github.com/gitkeel/gitkeel/storage/internal/local"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/gc"
)

// failUnlessAbsent reports what is wrong with a file that need not exist.
func (c *checker) failUnlessAbsent(name string, err error) {
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.fail(name, object.ID{}, err)
	}
}

// checkIndexes checks the files that go with packs.
func (c *checker) checkIndexes(ctx context.Context) error {
	for _, p := range c.view.Packs {
		if p.Has(gc.MtimesExt) {
			_, err := gc.ReadMtimes(ctx, p)
			c.failUnlessAbsent(p.Name()+gc.MtimesExt, err)
		}
		if p.Own {
			_, err := gc.ReadTips(ctx, c.Notes, p.Pack)
			c.failUnlessAbsent(p.Name()+gc.TipsExt, err)
		}
		if subject, err := local.PackSubject(p.Pack); err == nil {
			c.checkBitmaps(ctx, p.Home, p.Name(), subject)
		}
	}
	c.failUnlessAbsent(gc.MIDXFile, c.checkMIDX(ctx))
	c.flush()
	return ctx.Err()
}

// checkBitmaps checks git's bitmap and our own for a pack or a multi-pack-index.
func (c *checker) checkBitmaps(ctx context.Context, home pack.Store, name string, subject bitmap.Subject) {
	for _, ext := range []string{bitmap.GitExt, bitmap.SidecarExt} {
		data, err := gc.ReadFile(ctx, home, name+ext)
		if err == nil {
			_, err = bitmap.Parse(data, subject)
		}
		c.failUnlessAbsent(name+ext, err)
	}
}

// checkMIDX checks the multi-pack-index, and that it agrees with its packs' indexes.
func (c *checker) checkMIDX(ctx context.Context) error {
	data, err := gc.ReadFile(ctx, c.Store.Home, gc.MIDXFile)
	if err != nil {
		return err
	}
	m, err := midx.Parse(c.format, data)
	if err != nil {
		return err
	}
	if err := m.Verify(); err != nil {
		return err
	}
	if subject, err := local.MultiSubject(m); err == nil {
		c.checkBitmaps(ctx, c.Store.Home, gc.MIDXName(m.Checksum()), subject)
	}
	now, err := c.Store.Rescan(ctx) // The file may name packs that are newer than c.view.
	if err != nil {
		return err
	}
	defer now.Release()
	all := slices.Concat(c.view.Packs, now.Packs)
	var indexes []*pack.Index
	for _, name := range m.Packs() {
		i := slices.IndexFunc(all, func(p *local.Pack) bool { return p.Own && p.Name() == name })
		if i < 0 {
			return fmt.Errorf("it names %s, which is gone", name)
		}
		indexes = append(indexes, all[i].Index())
	}
	for pos := range m.Len() {
		n, offset := m.Locate(pos)
		if at, ok := indexes[n].Find(m.ID(pos)); !ok || indexes[n].Offset(at) != offset {
			return fmt.Errorf("object %s is not where it says, in %s", m.ID(pos), m.Packs()[n])
		}
	}
	return nil
}

// checkGraphs verifies the repository's own commit-graphs, which are a single file
// and a chain of layers. It keeps the intact ones in c.graphs.
func (c *checker) checkGraphs() {
	name := filepath.Join(c.Store.Dir, gc.GraphFile)
	g, err := c.loadGraph(name, nil)
	c.failUnlessAbsent(name, err)
	if err == nil {
		c.graphs = append(c.graphs, graph{g, name})
	}
	c.checkGraphChain()
}

func (c *checker) checkGraphChain() {
	chain := filepath.Join(c.Store.Dir, gc.ChainFile)
	text, err := vfs.ReadFile(c.FS, chain)
	c.failUnlessAbsent(chain, err)
	layers, err := commitgraph.ParseChain(c.format, text)
	c.failUnlessAbsent(chain, err)
	var top *commitgraph.Graph
	for _, layer := range layers {
		name := filepath.Join(c.Store.Dir, gc.LayersDir, commitgraph.LayerName(layer))
		top, err = c.loadGraph(name, top)
		if vfs.Absent(err) {
			// The layer is an alternate's, or gc has just merged it. Readers do without it.
			return
		}
		if err != nil {
			c.fail(name, object.ID{}, err)
			return
		}
		if top.Checksum() != layer {
			c.fail(name, object.ID{}, errors.New("its checksum is not the one in its name"))
			return
		}
	}
	c.graphs = append(c.graphs, graph{top, chain})
}

// loadGraph reads and verifies one file. For a layer, base is the layer below it.
func (c *checker) loadGraph(name string, base *commitgraph.Graph) (*commitgraph.Graph, error) {
	data, err := vfs.ReadFile(c.FS, name)
	if err != nil {
		return nil, err
	}
	g, err := commitgraph.Parse(c.format, data, base)
	if err != nil {
		return nil, err
	}
	return g, g.Verify()
}

// compareGraphs checks that each graph that lists a commit has its tree and parents right.
func (c *checker) compareGraphs(id object.ID, content []byte) {
	for _, g := range c.graphs {
		var links object.CommitLinks
		pos, ok := g.Find(id)
		if !ok || links.Parse(c.format, content) != nil {
			continue
		}
		same := func(parent uint32, id object.ID) bool { return g.ID(int(parent)) == id }
		if g.Tree(pos) != links.Tree || !slices.EqualFunc(g.AppendParents(nil, pos), links.Parents, same) {
			c.fail(g.file, id, errors.New("the graph gives it another tree or other parents"))
		}
	}
}

// checkGraphedCommitsExist warns of commits that a graph lists and that are gone.
func (c *checker) checkGraphedCommitsExist(ctx context.Context) {
	for _, g := range c.graphs {
		for pos := range g.Len() {
			if ok, err := c.view.Has(ctx, g.ID(pos)); !ok && err == nil {
				c.pending = append(c.pending, Problem{object.Warning, g.ID(pos), g.file, "the graph lists it, but it is gone"})
			}
		}
	}
}
