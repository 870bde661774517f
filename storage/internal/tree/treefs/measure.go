package treefs

import (
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// CheckSize fails if a walk would meet more than maxPaths files and directories,
// or go deeper than maxDepth. It reads a tree once, however many paths lead to it.
func (f *FS) CheckSize(maxPaths int64, maxDepth int) error {
	m := &measurer{fs: f, maxPaths: maxPaths, maxDepth: maxDepth, known: map[object.ID]treeSize{}}
	_, err := m.measure(node{TreeEntry: f.root, fs: f}, 0)
	return err
}

// measurer is the state of one call of CheckSize.
type measurer struct {
	fs       *FS
	maxPaths int64
	maxDepth int
	known    map[object.ID]treeSize
}

type treeSize struct {
	paths  int64 // How many files and directories are in and below the tree.
	height int   // How many levels of directories are below it.
}

// measure returns the size of a directory that lies at a depth.
func (m *measurer) measure(dir node, depth int) (treeSize, error) {
	// A tree that fitted at one depth may be too deep at another.
	size, measured := m.known[dir.ID]
	if depth+size.height > m.maxDepth {
		return size, reach.TooDeep(dir.ID, m.maxDepth)
	}
	if measured {
		return size, nil
	}
	entries, err := dir.entries()
	if err != nil {
		return size, err
	}
	m.fs.markListed(dir.ID) // A partial clone then fetches the subdirectories together.
	for _, e := range entries {
		size.paths++
		if e.Mode == object.ModeDir {
			below, err := m.measure(node{e, m.fs, dir.ID}, depth+1)
			if err != nil {
				return size, err
			}
			size.paths += below.paths
			size.height = max(size.height, below.height+1)
		}
		if size.paths > m.maxPaths {
			return size, fmt.Errorf("the tree has more paths than the limit MaxPaths (%d)", m.maxPaths)
		}
	}
	m.known[dir.ID] = size
	return size, m.fs.ctx.Err()
}
