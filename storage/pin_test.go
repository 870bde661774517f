package storage_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// contentsBelow returns the content of every file below dir.
func contentsBelow(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	check(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			files[path] = string(must(os.ReadFile(path)))
		}
		return err
	}))
	return files
}

func TestReplacedRepositoryIsLeftAlone(t *testing.T) {
	work := gittest.Init(t)
	work.Commit(map[string]string{".gitattributes": "*.bin odb=spy\n", "a.bin": "large"})
	old := work.Bare()
	tip := oid(work.Commit(map[string]string{"b": "b"}))

	// Each job calls replace when it is under way.
	jobs := map[string]func(t *testing.T, repo *storage.Repository, replace func()) error{
		"gc": func(t *testing.T, repo *storage.Repository, replace func()) error {
			_, err := repo.GC(t.Context(), &storage.GCOptions{Prune: "now", Progress: func(storage.Progress) { replace() }})
			return err
		},
		"push": func(t *testing.T, repo *storage.Repository, replace func()) error {
			q := must(repo.Quarantine(t.Context()))
			defer q.Close()
			must(q.AddPack(t.Context(), bytes.NewReader(thinPack(work, "HEAD")), nil))
			replace()
			_, err := q.Publish(t.Context(), []refs.Update{{Name: "refs/heads/new", New: tip}}, nil)
			return err
		},
		"ref update": func(t *testing.T, repo *storage.Repository, replace func()) error {
			update := refs.Update{Name: "refs/heads/new", New: oid(old.Git("rev-parse", "HEAD"))}
			return repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{update},
				Prepared: func(context.Context) error { replace(); return nil }})
		},
		"config edit": func(t *testing.T, repo *storage.Repository, replace func()) error {
			return repo.EditConfig(t.Context(), func(e *storage.ConfigEdit) error {
				replace()
				e.Set("user.name", "A")
				return nil
			})
		},
	}
	for name, job := range jobs {
		t.Run(name, func(t *testing.T) {
			git := old.Bare()
			moved := filepath.Join(t.TempDir(), "moved.git")
			var backup map[string]string
			err := job(t, openRepo(t, git, nil), sync.OnceFunc(func() {
				check(t, os.Rename(git.Dir, moved))
				check(t, os.CopyFS(git.Dir, os.DirFS(moved)))
				backup = contentsBelow(t, git.Dir)
			}))
			if !errors.Is(err, storage.ErrMoved) {
				t.Errorf("got %v, want ErrMoved", err)
			}
			if !maps.Equal(backup, contentsBelow(t, git.Dir)) {
				t.Error("the copy was changed")
			}
			gittest.At(t, moved).Fsck()
		})
	}
}
