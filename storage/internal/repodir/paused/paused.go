// Package paused finds the objects that a work tree's paused operation needs in
// order to continue or abort: a rebase, am, merge, cherry-pick, revert, bisection
// or notes merge.
//
// Git writes the ids of those objects into small files in the work tree's git
// directory, and often nothing else names them. An autostash is the extreme
// case: it is the only copy of the user's uncommitted work.
//
// Git's own gc protects only a rebase's autostash and orig-head. This package
// finds more, but nothing that outlasts the operation, such as ORIG_HEAD and
// FETCH_HEAD: "gc --prune=now" is expected to delete what only those name.
package paused

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

// stateFiles hold ids, perhaps among other words.
var stateFiles = []string{
	"rebase-merge/autostash", "rebase-merge/orig-head", "rebase-merge/onto", "rebase-merge/squash-onto",
	"rebase-merge/amend", "rebase-merge/stopped-sha", "rebase-merge/update-refs",
	"rebase-merge/rewritten-list", "rebase-merge/rewritten-pending",

	"rebase-apply/autostash", "rebase-apply/orig-head", "rebase-apply/onto",
	"rebase-apply/original-commit", "rebase-apply/abort-safety", "rebase-apply/rewritten",

	"sequencer/head", "sequencer/abort-safety",
	"MERGE_HEAD", "BISECT_START",
}

// stateRefs are files too, unless the repository keeps its refs in a reftable.
var stateRefs = []string{
	"MERGE_AUTOSTASH", "CHECKOUT_AUTOSTASH_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD", "BISECT_HEAD", "NOTES_MERGE_PARTIAL",
}

// lingeringRefs can outlast an operation, so they count only while one is paused.
var lingeringRefs = []string{"AUTO_MERGE", "REBASE_HEAD"}

// todoLists have one command to a line, which names its commit by a prefix.
var todoLists = []string{"rebase-merge/git-rebase-todo", "rebase-merge/done", "sequencer/todo"}

// minPrefix is the length of the shortest abbreviation that git accepts.
const minPrefix = 4

// WorkTree is where to look.
type WorkTree struct {
	FS     vfs.FS
	GitDir string
	Format object.Format

	// Ref returns the value of one of the work tree's refs, or the zero id if it
	// has none. It is nil if refs are files.
	Ref func(name string) (object.ID, error)

	// Expand returns the ids that start with a lower-case hexadecimal prefix.
	Expand func(prefix string) ([]object.ID, error)
}

// IDs returns the objects that a paused operation names. They may be absent. A
// file that exists and cannot be read is an error.
func (w WorkTree) IDs() ([]object.ID, error) {
	var ids []object.ID
	for _, source := range []struct {
		names []string
		read  func(name string) ([]object.ID, error)
	}{
		{stateFiles, w.readIDs}, {stateRefs, w.readRef}, {todoLists, w.readTodo},
	} {
		more, err := w.readEach(source.names, source.read)
		if err != nil {
			return nil, err
		}
		ids = append(ids, more...)
	}
	if len(ids) == 0 {
		return nil, nil
	}
	more, err := w.readEach(lingeringRefs, w.readRef)
	return append(ids, more...), err
}

func (w WorkTree) readEach(names []string, read func(string) ([]object.ID, error)) ([]object.ID, error) {
	var ids []object.ID
	for _, name := range names {
		more, err := read(name)
		if err != nil {
			return nil, fmt.Errorf("%s in %s: %w", name, w.GitDir, err)
		}
		ids = append(ids, more...)
	}
	return slices.DeleteFunc(ids, object.ID.IsZero), nil
}

// readText takes an absent file for an empty one.
func (w WorkTree) readText(name string) (string, error) {
	data, err := vfs.ReadFile(w.FS, filepath.Join(w.GitDir, name))
	if vfs.Absent(err) {
		return "", nil
	}
	return string(data), err
}

func (w WorkTree) readIDs(name string) ([]object.ID, error) {
	text, err := w.readText(name)
	var ids []object.ID
	for word := range strings.FieldsSeq(text) {
		if id, err := w.Format.ParseID(word); err == nil {
			ids = append(ids, id)
		}
	}
	return ids, err
}

func (w WorkTree) readRef(name string) ([]object.ID, error) {
	ids, err := w.readIDs(name)
	if err != nil || w.Ref == nil {
		return ids, err
	}
	id, err := w.Ref(name)
	return append(ids, id), err
}

// readTodo reads lines such as "pick 1a2b3c4 Subject" and "fixup -C 1a2b3c4".
func (w WorkTree) readTodo(name string) ([]object.ID, error) {
	text, err := w.readText(name)
	if err != nil {
		return nil, err
	}
	var ids []object.ID
	for line := range strings.Lines(text) {
		prefix := strings.ToLower(operand(line))
		if id, err := w.Format.ParseID(prefix); err == nil {
			ids = append(ids, id)
			continue
		}
		if len(prefix) < minPrefix || len(prefix) > 2*w.Format.Size() || strings.Trim(prefix, "0123456789abcdef") != "" {
			continue
		}
		matches, err := w.Expand(prefix)
		if err != nil {
			return nil, err
		}
		ids = append(ids, matches...)
	}
	return ids, nil
}

// operand returns the first word after a line's command that is not a flag.
func operand(line string) string {
	words := strings.Fields(line)
	if len(words) == 0 || strings.HasPrefix(words[0], "#") {
		return ""
	}
	for _, word := range words[1:] {
		if !strings.HasPrefix(word, "-") {
			return word
		}
	}
	return ""
}
