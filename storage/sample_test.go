package storage_test

import (
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/sample"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// writeSample makes a repository whose pack is complete, and one with a blob in
// an ODB and another that is marked there.
func writeSample(t *testing.T, dir string) {
	for _, name := range []string{"plain.git", "external.git"} {
		repo := must(storage.Init(t.Context(), filepath.Join(dir, name), &storage.InitOptions{Bare: true}))
		defer repo.Close()
		if git := gittest.At(t, repo.Dir()); name == "external.git" {
			git.Git("config", "odb.media.url", "dir:odb")
			git.Git("config", "odb.media.namespace", "app")
			git.Git("config", "odb.media.minSize", "1")
			must(repo.WriteBlob(t.Context(), "", -1, strings.NewReader("unused")))
		}
		must(repo.Commit(t.Context(), &storage.CommitRequest{
			Author:  object.Signature{Name: "Test", Email: "test@example.test"},
			Changes: []storage.Change{{Path: "a", Content: strings.NewReader("used")}},
		}))
		collect(t, repo, "")
	}
	synctest.Test(t, func(t *testing.T) { // Its clock is behind any reader's.
		must(openRepo(t, gittest.At(t, filepath.Join(dir, "external.git")), nil).PruneODB(t.Context(), "media", nil))
	})
}

func TestReadsVersion1(t *testing.T) {
	t.Parallel()
	dir := sample.Open(t, "v1", func(dir string) { writeSample(t, dir) })
	plain := openRepo(t, gittest.At(t, filepath.Join(dir, "plain.git")), nil)
	b := must(plain.OpenBundle(t.Context()))
	if check(t, b.Close()); len(b.Refs) != 1 || b.Refs[0].ID != must(plain.Resolve(t.Context(), "main")) {
		t.Errorf("the tips are %v", b.Refs)
	}

	git, opts := gittest.At(t, filepath.Join(dir, "external.git")), new(storage.Options)
	warnings, repo := logTo(opts), openRepo(t, git, opts)
	if found := problems(t, repo, &storage.FsckOptions{External: true}); len(found) > 0 {
		t.Error(found)
	}
	// Only the sidecar's bits say that "used" is, and only its mark that "unused" is due.
	got := must(repo.PruneODB(t.Context(), "media", &storage.PruneODBOptions{Grace: time.Hour}))
	if len(got.Marked) > 0 || len(got.Deleted) != 1 || got.Deleted[0].ID != blobID("unused") || warnings.String() != "" {
		t.Errorf("%+v %s", got, warnings)
	}
	flip(t, packFiles(git, ".reach")[0], 20)
	if found := problems(t, repo, nil); len(found) != 1 {
		t.Errorf("the sidecar is not read: %q", found)
	}
}
