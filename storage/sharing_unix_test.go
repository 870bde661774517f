//go:build unix

package storage_test

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/dirodb"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func TestSharedRepositoryGetsGitsModes(t *testing.T) {
	t.Parallel()
	source := gittest.Init(t)
	tip := source.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "large"})
	for _, value := range []string{"umask", "group", "true", "all", "2", "0640", "0660"} {
		git := gittest.At(t, filepath.Join(t.TempDir(), "r"))
		source.Git("init", "-q", "--bare", "--template=", "-b", "main", "--shared="+value, git.Dir)
		git.Git("config", "core.sharedRepository", value)
		git.Git("config", "core.logAllRefUpdates", "always")
		blob := git.Literally("blob", "git's")
		git.Git("update-ref", "refs/blobs/one", blob)
		mode := func(name string) fs.FileMode { return must(os.Stat(git.Path(name))).Mode() }
		dir, writable, readOnly := mode("objects/"+blob[:2]), mode("refs/blobs/one"), mode("objects/"+blob[:2]+"/"+blob[2:])

		repo := openRepo(t, git, &storage.Options{Config: []string{"odb.media.url=dir:media", "odb.media.cacheSize=1m"}})
		compare := func() {
			check(t, filepath.WalkDir(git.Dir, func(name string, e fs.DirEntry, err error) error {
				if got := must(e.Info()).Mode(); name != git.Dir && got != dir && got != writable && got != readOnly {
					t.Errorf("%s: %s is %v, and git makes %v, %v and %v", value, name, got, dir, writable, readOnly)
				}
				return err
			}))
		}
		check(t, receive(t.Context(), repo, thinPack(source, "main"), refs.Update{Name: "refs/heads/a/b", New: oid(tip)}))
		must(readString(t.Context(), repo, blobID("large")))
		commitFiles(t, repo, map[string]string{"b": "1"})
		check(t, repo.EditConfig(t.Context(), func(e *storage.ConfigEdit) error { e.Set("a.b", "c"); return nil }))
		compare()
		must(repo.GC(t.Context(), nil))
		compare()
	}
}

func TestEditedConfigKeepsItsMode(t *testing.T) {
	git := gittest.Init(t, "--bare", "--shared=all")
	check(t, os.Chmod(git.Path("config"), 0o600))
	check(t, openRepo(t, git, nil).EditConfig(t.Context(), func(e *storage.ConfigEdit) error { e.Set("a.b", "c"); return nil }))
	if mode := must(os.Stat(git.Path("config"))).Mode(); mode != 0o600 {
		t.Errorf("the mode is %v", mode)
	}
}

func TestBadSharingIsNamed(t *testing.T) {
	git := gittest.Init(t)
	for _, value := range []string{"0440", "friends"} {
		_, err := storage.Open(t.Context(), git.Dir, &storage.Options{Config: []string{"core.sharedRepository=" + value}})
		if err == nil || !strings.Contains(err.Error(), "core.sharedRepository is") {
			t.Errorf("%s: got %v", value, err)
		}
	}
}

func TestStoreFromACallbackIsSharedLikeTheRepository(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "media")
	repo := openRepo(t, gittest.Init(t, "--bare", "--shared=0660"), &storage.Options{
		Config: []string{"odb.media.url=mine:", "odb.media.minSize=1"},
		OpenODB: func(ctx context.Context, _, namespace string) (external.Backend, error) {
			return dirodb.Open(ctx, dir, namespace)
		},
	})
	must(repo.WriteBlob(t.Context(), "", -1, strings.NewReader("for the group")))
	files := 0
	check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode()&0o060 != 0o060 {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		files++
		return err
	}))
	if files < 5 {
		t.Errorf("the store has only %d entries", files)
	}
}
