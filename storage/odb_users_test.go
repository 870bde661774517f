package storage_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/external/dirodb"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// prune runs PruneODB in app.git twice, which deletes all that is unused.
func (s *site) prune(forget ...string) error {
	repo := openRepo(s.t, s.app, nil)
	if _, err := repo.PruneODB(s.t.Context(), "media", &storage.PruneODBOptions{Grace: 1, Forget: forget}); err != nil {
		return err
	}
	_, err := repo.PruneODB(s.t.Context(), "media", &storage.PruneODBOptions{Grace: 1})
	return err
}

// copyTo copies app.git as cp -r does.
func (s *site) copyTo(dir string) *gittest.Repo {
	check(s.t, os.CopyFS(dir, os.DirFS(s.app.Dir)))
	return gittest.At(s.t, must(filepath.EvalSymlinks(dir)))
}

// dropFirst makes a.bin's blob unused in app.git.
func (s *site) dropFirst() {
	s.app.Git("update-ref", "refs/heads/main", "main^")
	collect(s.t, openRepo(s.t, s.app, nil), "now")
}

func TestPruneSparesACopyThatWasNeverOpened(t *testing.T) {
	t.Parallel()
	for name, place := range map[string]string{"beside": "copy.git", "under the server's root": "team/x/copy.git"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			if filepath.Dir(place) != "." {
				check(t, os.Mkdir(filepath.Join(s.root, ".gitkeel"), 0o777))
			}
			copied := s.copyTo(filepath.Join(s.root, place))
			s.dropFirst()
			s.putUnused("unused")
			check(t, s.prune())
			if !s.holds("first") || s.holds("unused") {
				t.Errorf("the copy's blob is held: %v; the unused one: %v", s.holds("first"), s.holds("unused"))
			}
			check(t, os.RemoveAll(copied.Dir))
			check(t, s.prune())
			if s.holds("first") {
				t.Error("the blob outlived its last user")
			}
		})
	}
}

func TestPruneSparesOrNamesADistantCopy(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	copied := s.copyTo(filepath.Join(t.TempDir(), "copy.git"))
	check(t, s.push(copied, "b.bin", "second"))
	check(t, s.prune())
	s.reads(copied, "first", "second")

	// Once it has moved, the store's list leads nowhere.
	moved := gittest.At(t, filepath.Join(t.TempDir(), "moved.git"))
	check(t, os.Rename(copied.Dir, moved.Dir))
	err := s.prune()
	if wantError(t, err, copied.Dir); !errors.Is(err, storage.ErrUnknownUser) || !s.holds("second") {
		t.Fatal(err)
	}

	// Using it there is enough to be found again.
	s.reads(moved, "second")
	check(t, s.prune())
	s.reads(moved, "second")

	path := must(filepath.EvalSymlinks(moved.Dir))
	check(t, os.RemoveAll(moved.Dir))
	wantError(t, s.prune(), path)
	wantError(t, s.prune("/no/such/user"), "does not list it")
	check(t, s.prune(path))
	if s.holds("second") || !s.holds("first") {
		t.Error("forgetting the copy did not free exactly its blob")
	}
}

func TestPruneFollowsARenameAndNamesAReplacedRepository(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	renamed := filepath.Join(s.root, "renamed.git")
	check(t, os.Rename(s.app.Dir, renamed))
	s.app = gittest.At(t, renamed)
	check(t, s.prune())

	backup := s.copyTo(filepath.Join(t.TempDir(), "backup.git"))
	check(t, s.push(s.app, "b.bin", "second"))
	check(t, os.Rename(renamed, filepath.Join(t.TempDir(), "aside.git")))
	check(t, os.Rename(backup.Dir, renamed))
	if err := s.prune(); !errors.Is(err, storage.ErrUnknownUser) || !s.holds("second") {
		t.Fatalf("with the newer repository moved aside: %v", err)
	}
	check(t, s.prune(renamed))
	if !s.holds("first") || s.holds("second") {
		t.Error("forgetting the newer repository did not free exactly its blob")
	}
}

func TestPruneNamesATwinOnAnotherMachine(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	store := must(dirodb.Open(t.Context(), s.store, "app"))
	twin := must(storeid.Describe(vfs.OS{}, s.app.Dir))
	twin.Host = "cloned-from-" + twin.Host
	check(t, storeid.Users{Store: store, Namespace: "app"}.Add(t.Context(), must(storeid.Find(t.Context(), store)), twin))
	s.putUnused("the twin's")
	wantError(t, s.prune(), twin.Host)
	if !s.holds("the twin's") {
		t.Error("the twin's blob is gone")
	}
}

func TestPrunesOfTwoStoresKeepTheirOwnMarks(t *testing.T) {
	t.Parallel()
	s, neighbour := newSite(t), newSite(t) // Both call their namespace "app".
	beside := filepath.Join(s.root, "neighbour.git")
	check(t, os.Rename(neighbour.app.Dir, beside))
	neighbour.app = gittest.At(t, beside)
	s.putUnused("unused")
	neighbour.putUnused("unused")
	for _, site := range []*site{s, neighbour, s, neighbour} {
		must(openRepo(t, site.app, nil).PruneODB(t.Context(), "media", &storage.PruneODBOptions{Grace: 1}))
	}
	if s.holds("unused") || neighbour.holds("unused") {
		t.Error("a second run deleted nothing")
	}
}

// fullDisk refuses every write while a file exists.
type fullDisk struct {
	vfs.FS
	while string
}

type fullDiskFile struct {
	vfs.File
	while string
}

func (d fullDisk) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := d.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return fullDiskFile{f, d.while}, nil
}

func (f fullDiskFile) Write(p []byte) (int, error) {
	if _, err := os.Stat(f.while); err == nil {
		return 0, syscall.ENOSPC
	}
	return f.File.Write(p)
}

func TestPruneOnAFullDiskUsesTheRootsReserve(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.putUnused("unused")
	gittest.At(t, s.root).Write(".gitkeel/reserve", "space")
	repo := openRepo(t, s.app, vfs.On(fullDisk{vfs.OS{}, filepath.Join(s.root, ".gitkeel", "reserve")}, &storage.Options{}))
	if _, err := repo.Write(t.Context(), object.TypeBlob, 3, strings.NewReader("new")); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("an ordinary write took the reserve: %v", err)
	}
	for range 2 {
		must(repo.PruneODB(t.Context(), "media", &storage.PruneODBOptions{Grace: 1}))
	}
	if s.holds("unused") {
		t.Error("nothing was deleted")
	}
}

func TestPruneSparesAForkThatTheConfigHasForgotten(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	older := must(os.ReadFile(s.app.Path("config")))
	fork := must(openRepo(t, s.app, nil).Fork(t.Context(), filepath.Join(t.TempDir(), "fork.git"), nil))
	check(t, fork.Close())
	check(t, os.WriteFile(s.app.Path("config"), older, 0o666))
	s.dropFirst()
	check(t, s.prune())
	s.reads(gittest.At(t, fork.Dir()), "first")
}

func TestBorrowerReadsFromItsLendersODB(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	must(openRepo(t, s.app, nil).Restore(t.Context(), nil))
	borrower := gittest.Clone(t, s.app.Dir, "--bare", "--shared")
	open := openRepo(t, borrower, nil)
	must(readString(t.Context(), open, blobID("first")))

	must(openRepo(t, s.app, nil).Offload(t.Context(), nil))
	if isLocal(borrower, blobID("first")) {
		t.Fatal("the blob was not offloaded")
	}
	s.reads(borrower, "first")
	for problem, err := range open.Fsck(t.Context(), nil) {
		t.Error(problem, err)
	}

	// What the borrower is sent stays its own.
	check(t, s.push(borrower, "b.bin", "second"))
	if s.holds("second") {
		t.Error("the borrower wrote to its lender's ODB")
	}

	// Only the borrower's own tree names the blob now.
	borrower.Git("update-ref", "refs/heads/main", borrower.Git("commit-tree", "-m", "Alone", "main^{tree}"))
	collect(t, open, "now")
	s.dropFirst()
	check(t, s.prune())
	s.reads(borrower, "first", "second")
}

func TestEveryUseRestartsTheGrace(t *testing.T) {
	t.Parallel()
	const content = "used again"
	id := blobID(content)
	tree := append([]byte("100644 again.bin\x00"), id.Bytes()...)
	who := object.Signature{Name: "T", Email: "t@example.test", When: time.Unix(1e9, 0)}
	for name, use := range map[string]func(*testing.T, *site, *storage.Repository){
		"a push that brings it": func(t *testing.T, s *site, repo *storage.Repository) {
			s.work.Commit(map[string]string{"again.bin": content})
			check(t, pushMain(t, s.work, repo))
		},
		"a push that only names it": func(t *testing.T, s *site, repo *storage.Repository) {
			tip := s.work.Commit(map[string]string{"again.bin": content})
			pack := s.work.Pipe([]byte(tip+"\n"+s.work.Git("rev-parse", "main^{tree}")+"\n"), "pack-objects", "-q", "--stdout")
			check(t, receive(t.Context(), repo, pack, refs.Update{Name: "refs/heads/main", New: oid(tip), Force: true}))
		},
		"a commit by id": func(t *testing.T, _ *site, repo *storage.Repository) {
			must(repo.Commit(t.Context(), &storage.CommitRequest{Author: who, Message: "Again", Changes: []storage.Change{{Path: "again.bin", ID: id}}}))
		},
		"a written tree": func(t *testing.T, _ *site, repo *storage.Repository) {
			must(repo.Write(t.Context(), object.TypeTree, int64(len(tree)), bytes.NewReader(tree)))
		},
		"a written blob": func(t *testing.T, _ *site, repo *storage.Repository) {
			must(repo.Write(t.Context(), object.TypeBlob, -1, bytes.NewReader([]byte(content))))
		},
		"a ref": func(t *testing.T, _ *site, repo *storage.Repository) {
			for _, to := range []object.ID{id, {}} {
				check(t, repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/tags/blob", New: to, Force: true}}}))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t)
			repo := openRepo(t, s.app, nil)
			tip := s.app.Git("rev-parse", "main")
			s.putUnused(content)
			s.putUnused("never used")
			quickly := &storage.PruneODBOptions{Grace: 1}
			must(repo.PruneODB(t.Context(), "media", quickly))

			// The use comes and goes between two runs, which therefore never see it.
			use(t, s, repo)
			s.app.Git("update-ref", "refs/heads/main", tip)
			collect(t, repo, "now")
			must(repo.PruneODB(t.Context(), "media", quickly))
			if !s.holds(content) || s.holds("never used") {
				t.Errorf("the blob that was used is held: %v; the other: %v", s.holds(content), s.holds("never used"))
			}
		})
	}
}
