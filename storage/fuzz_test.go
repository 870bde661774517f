package storage_test

import (
	"context"
	"crypto/sha1"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// everyFile returns the git directory of a small repository in which git has
// written a file of each kind, by path.
func everyFile(f *testing.F) map[string][]byte {
	git := gittest.Init(f)
	text := strings.Repeat("a line that makes a good delta\n", 9)
	root := git.Commit(map[string]string{"a": text, "d/b": "b", ".gitattributes": "*.bin -delta\n"})
	git.Commit(map[string]string{"a": text + "more\n"})
	git.Git("tag", "-am", "one", "v1")
	git.Literally("blob", "garbage")
	git.Git("-c", "pack.writeReverseIndex=true", "-c", "pack.threads=1", "repack", "-qdb", "--cruft")
	git.Git("pack-refs", "--all")
	git.Git("multi-pack-index", "write", "--bitmap")
	git.Git("commit-graph", "write", "--reachable", "--split")
	git.Commit(map[string]string{"d/b": "loose"})
	git.Write(".git/objects/info/alternates", "# none\n\"../\\157bjects\"\n")
	git.Write(".git/commondir", ".\n")
	git.Write(".git/info/attributes", "[attr]big -delta\na big\n")
	git.Write(".git/refs/heads/root", root+"\n")
	git.Write(".git/shallow", "")

	files, dir := map[string][]byte{}, os.DirFS(git.Path(".git"))
	must(0, fs.WalkDir(dir, ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			files[name], err = fs.ReadFile(dir, name)
		}
		return err
	}))
	return files
}

func inMemory(files map[string][]byte) vfs.FS {
	fsys := vfs.NewMem()
	for name, data := range files {
		must(0, vfs.MkdirAll(fsys, path.Dir("/r/"+name)))
		must(0, vfs.WriteFile(fsys, "/r/"+name, data, 0o666))
	}
	return fsys
}

// useEverything returns the errors and problems that reading and then
// collecting the repository meets.
func useEverything(ctx context.Context, fsys vfs.FS) (errs []error) {
	repo, err := storage.Open(ctx, "/r", vfs.On(fsys, &storage.Options{NoConfigODBs: true}))
	if err != nil {
		return []error{err}
	}
	defer repo.Close()
	errs = append(errs, repo.Archive(ctx, io.Discard, "v1~", nil), repo.CreateBundle(ctx, io.Discard, "v1"),
		repo.CreateBundle(ctx, io.Discard, "main", "^root"))
	for _, err := range repo.Log(ctx, nil) {
		errs = append(errs, err)
	}
	for problem, err := range repo.Fsck(ctx, nil) {
		errs = append(errs, err, errors.New(problem.String()))
	}
	_, err = repo.GC(ctx, nil)
	return append(errs, err)
}

// FuzzRepository replaces one file with anything, under a good checksum if it
// had one. Each use of the repository must then end, with or without an error.
func FuzzRepository(f *testing.F) {
	files := everyFile(f)
	if err := errors.Join(useEverything(f.Context(), inMemory(files))...); err != nil {
		f.Fatal(err)
	}
	names := slices.Sorted(maps.Keys(files))
	for i, name := range names {
		f.Add(uint8(i), files[name])
	}
	summed := func(data []byte) []byte {
		body := data[:max(0, len(data)-sha1.Size)]
		sum := sha1.Sum(body)
		return slices.Concat(body, sum[:])
	}
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		name, changed := names[int(which)%len(names)], maps.Clone(files)
		if changed[name] = data; path.Ext(name) != ".pack" && slices.Equal(summed(files[name]), files[name]) {
			changed[name] = summed(data)
		}
		for _, err := range useEverything(t.Context(), inMemory(changed)) {
			// The guard for mapped files must not be what catches a wrong index.
			if err != nil && strings.Contains(err.Error(), "runtime error") {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

func FuzzResolve(f *testing.F) {
	repo := must(storage.Open(f.Context(), "/r", vfs.On(inMemory(everyFile(f)), &storage.Options{})))
	defer repo.Close()
	id := must(repo.Resolve(f.Context(), "v1^{}")).String()
	for _, rev := range []string{"@~2", "v1^{tree}:d/b", "refs/heads/main^1^0~", "v1-1-g" + id[:7] + "^{commit}", id + ":./d/"} {
		f.Add(rev)
	}
	f.Fuzz(func(t *testing.T, rev string) {
		id, err := repo.Resolve(t.Context(), rev)
		if _, notID := object.ParseID(rev); err == nil && notID != nil {
			_, err = repo.Stat(t.Context(), id)
			check(t, err)
		} else if err != nil && !errors.Is(err, storage.ErrUnknownRevision) && !errors.Is(err, object.ErrNotFound) {
			t.Error(err)
		}
	})
}
