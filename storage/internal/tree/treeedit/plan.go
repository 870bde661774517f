package treeedit

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/dotgit"
	"github.com/gitkeel/gitkeel/object"
)

var errClash = errors.New("another change has this path, or needs a directory where one puts a file")

// node is what happens at a path, in this order: it is deleted, the paths below
// it are edited, and it is set. So one commit can turn a file into a directory,
// or a directory into a file.
type node struct {
	deleted  bool
	below    map[string]*node
	setBelow bool // Some path below this one is set.
	set      *Edit
}

// plan checks the edits, and returns the node of the top directory.
func plan(edits []Edit, maxDepth int) (*node, error) {
	top := new(node)
	for i, edit := range edits {
		if !edit.Delete && strings.Count(edit.Path, "/") > maxDepth {
			return nil, fmt.Errorf("%.100q is nested deeper than the limit MaxTreeDepth or core.maxTreeDepth (%d)", edit.Path, maxDepth)
		}
		if err := top.add(&edits[i]); err != nil {
			return nil, fmt.Errorf("%q: %w", edit.Path, err)
		}
	}
	return top, nil
}

// add files an edit under its path below n.
func (n *node) add(edit *Edit) error {
	if err := edit.check(); err != nil {
		return err
	}
	for name := range strings.SplitSeq(edit.Path, "/") {
		if !edit.allowsName(name) {
			return fmt.Errorf("%q cannot be part of a path", name)
		}
		if !edit.Delete {
			if n.set != nil {
				return errClash
			}
			n.setBelow = true
		}
		n = n.child(name)
	}
	switch {
	case edit.Delete && !n.deleted:
		n.deleted = true
	case !edit.Delete && n.set == nil && !n.setBelow:
		n.set = edit
	default:
		return errClash
	}
	return nil
}

// child returns the node for a name below n, and makes it if need be.
func (n *node) child(name string) *node {
	if n.below == nil {
		n.below = map[string]*node{}
	}
	if n.below[name] == nil {
		n.below[name] = new(node)
	}
	return n.below[name]
}

// allowsName reports whether a name can be an element of the edit's path.
func (e *Edit) allowsName(name string) bool {
	if name == "" || name == "." || name == ".." || strings.ContainsRune(name, 0) || dotgit.Is([]byte(name)) {
		return false
	}
	// On Windows a backslash separates too, so such a name leads to the directory
	// above. It may be deleted, but not made.
	climbs := strings.Contains(`\`+name+`\`, `\..\`)
	return e.Delete || !climbs
}

// check refuses an edit whose fields do not go together.
func (e *Edit) check() error {
	hasContent, hasID := e.Content != nil, !e.ID.IsZero()
	sets := hasContent || hasID
	if hasContent && hasID || sets == e.Delete {
		return errors.New("a change needs exactly one of Content, ID and Delete")
	}
	modes := []object.Mode{0, object.ModeFile, object.ModeExecutable, object.ModeSymlink}
	if hasID {
		modes = append(modes, object.ModeDir, object.ModeSubmodule)
	}
	if !slices.Contains(modes, e.Mode) {
		return fmt.Errorf("mode %s is not one that this change can have", e.Mode)
	}
	return nil
}
