package object_test

import (
	"fmt"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

// The checks of a push see only the entries that this scan reports.
func FuzzTreeChanges(f *testing.F) {
	git := gittest.Init(f)
	git.Commit(map[string]string{"a": "1", "b/c": "2", "b.c": "3", "d": "4"})
	git.Commit(map[string]string{"a": "5", "c": "6"})
	f.Add(git.Pipe(nil, "cat-file", "tree", "@"), git.Pipe(nil, "cat-file", "tree", "@~"))
	entries := func(s object.TreeScanner) (map[string]bool, error) {
		set := map[string]bool{}
		for s.Next() {
			set[fmt.Sprintf("%s %q %s", s.Mode(), s.Name(), s.ID())] = true
		}
		return set, s.Err()
	}
	f.Fuzz(func(t *testing.T, tree, base []byte) {
		all, treeErr := entries(object.ScanTree(object.SHA1, tree))
		old, baseErr := entries(object.ScanTree(object.SHA1, base))
		changed, err := entries(object.ScanTreeChanges(object.SHA1, tree, base))
		if baseErr == nil && (err == nil) != (treeErr == nil) {
			t.Fatalf("a full scan gives %v, a scan of changes %v", treeErr, err)
		}
		for entry := range all {
			if baseErr == nil && !old[entry] && !changed[entry] {
				t.Errorf("skipped the new entry %s", entry)
			}
		}
	})
}
