package storage_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/reftable"
	"github.com/gitkeel/gitkeel/storage"
)

func TestWrappedRefStoreCannotHideReflogsFromGC(t *testing.T) {
	t.Parallel()
	ctx, filesDir, tablesDir := t.Context(), t.TempDir(), t.TempDir()
	check(t, os.Mkdir(filepath.Join(filesDir, "refs"), 0o777))
	check(t, reftable.Init(ctx, tablesDir))
	files := must(refs.OpenFiles(ctx, filesDir, object.SHA1, &refs.FilesOptions{Reflog: refs.ReflogAll}))
	defer files.Close()
	tables := must(reftable.Open(ctx, tablesDir, object.SHA1, &reftable.Options{Reflog: refs.ReflogAll}))
	defer tables.Close()

	for _, store := range []refs.Store{files, tables} {
		wrapper := struct{ refs.Store }{store}
		repo := must(storage.Init(ctx, t.TempDir(), &storage.InitOptions{Bare: true, Options: storage.Options{Refs: wrapper}}))
		defer repo.Close()
		write := func(content string) object.ID {
			return must(repo.Write(ctx, object.TypeBlob, int64(len(content)), strings.NewReader(content)))
		}
		logged, unused := write("only in the reflog"), write("nowhere")
		for _, id := range []object.ID{logged, write("the present value")} {
			check(t, repo.UpdateRefs(ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/tags/t", New: id, Force: true}}}))
		}
		must(repo.GC(ctx, &storage.GCOptions{Prune: "now"}))
		if missing := must(repo.Missing(ctx, []object.ID{logged, unused})); len(missing) != 1 || missing[0] != unused {
			t.Errorf("%T: gc deleted %v, want only %v", store, missing, unused)
		}
	}
}
