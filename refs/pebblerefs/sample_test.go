package pebblerefs

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/sample"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

func TestReadsVersion1(t *testing.T) {
	other, long := object.SHA1.ID([]byte(strings.Repeat("2", 20))), object.SHA256.ID([]byte(strings.Repeat("3", 32)))
	all := []refs.Ref{
		{Name: "HEAD", Target: "refs/heads/main"},
		{Name: "refs/heads/main", ID: id, Peeled: id},
		{Name: "refs/tags/v1", ID: other, Peeled: id},
		{Name: "refs/unpeeled", ID: long},
	}
	dir := sample.Open(t, "v1", func(dir string) {
		for _, ref := range all { // Each Open turns the log into a table.
			db, err := Open(t.Context(), dir, nil)
			check(t, err)
			u := refs.Update{Name: ref.Name, New: ref.ID, Target: ref.Target, Peeled: ref.Peeled}
			check(t, db.Namespace("app").Apply(t.Context(), refs.Transaction{Updates: []refs.Update{u}}))
			check(t, db.Close())
		}
		check(t, os.RemoveAll(filepath.Join(dir, "OWNER")))
	})
	db, err := Open(t.Context(), dir, nil)
	check(t, err)
	defer db.Close()
	for _, want := range all {
		if got, err := db.Namespace("app").Get(t.Context(), want.Name); got != want || err != nil {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	}
}
