package treefs

import (
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage/internal/walk/reach"
)

// CheckSize fails if a walk would meet more than maxPaths files and directories,
// or go deeper than maxDepth. It reads a tree once, however many paths lead to it.
func (f *FS) CheckSize(maxPaths int64, maxDepth int) error {
	type size struct {
		paths  int64
		height int
	}
	known := map[object.ID]size{}
	var measure func(dir node, depth int) (size, error)
	measure = func(dir node, depth int) (size, error) {
		s, ok := known[dir.ID]
		if depth+s.height > maxDepth {
			return s, reach.TooDeep(dir.ID, maxDepth)
		} else if ok {
			return s, nil
		}
		entries, err := dir.entries()
		if err != nil {
			return s, err
		}
		f.mu.Lock()
		f.listed[dir.ID] = true
		f.mu.Unlock()
		for _, e := range entries {
			if s.paths++; e.Mode == object.ModeDir {
				below, err := measure(node{e, f, dir.ID}, depth+1)
				if err != nil {
					return s, err
				}
				s = size{s.paths + below.paths, max(s.height, below.height+1)}
			}
			if s.paths > maxPaths {
				return s, fmt.Errorf("the tree has more paths than the limit MaxPaths (%d)", maxPaths)
			}
		}
		known[dir.ID] = s
		return s, f.ctx.Err()
	}
	_, err := measure(node{TreeEntry: f.root, fs: f}, 0)
	return err
}
