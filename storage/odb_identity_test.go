package storage_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/dirodb"
	"github.com/gitkeel/gitkeel/internal/storeid"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// site is a folder with the repository app.git, whose *.bin files are in a
// required directory ODB. It starts with a.bin, which holds "first".
type site struct {
	t     *testing.T
	root  string
	store string
	work  *gittest.Repo
	app   *gittest.Repo
}

func newSite(t *testing.T) *site {
	s := &site{t: t, root: must(filepath.EvalSymlinks(t.TempDir())), store: filepath.Join(t.TempDir(), "media"), work: gittest.Init(t)}
	gittest.At(t, s.root).Git("init", "-q", "--bare", "-b", "main", "app.git")
	s.app = gittest.At(t, filepath.Join(s.root, "app.git"))
	for key, value := range map[string]string{"url": "dir:" + s.store, "namespace": "app", "required": "true", "cacheSize": "0"} {
		s.app.Git("config", "odb.media."+key, value)
	}
	s.work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n"})
	check(t, s.push(s.app, "a.bin", "first"))
	return s
}

// push commits a file, and pushes it through a new handle.
func (s *site) push(to *gittest.Repo, name, content string) error {
	s.work.Commit(map[string]string{name: content})
	return pushMain(s.t, s.work, openRepo(s.t, to, nil))
}

// reads fails the test unless a new handle can read some blobs.
func (s *site) reads(git *gittest.Repo, contents ...string) {
	s.t.Helper()
	repo := openRepo(s.t, git, nil)
	for _, want := range contents {
		if got, err := readString(s.t.Context(), repo, blobID(want)); got != want || err != nil {
			s.t.Errorf("%s: read %.20q: %v", git.Dir, want, err)
		}
	}
}

func (s *site) file(content string) string {
	hex := blobID(content).String()
	return filepath.Join(s.store, "ns-app", hex[:2], hex[2:])
}

func (s *site) holds(content string) bool {
	_, err := os.Stat(s.file(content))
	return err == nil
}

// makeVersion1 removes all that format version 1 did not have.
func (s *site) makeVersion1() {
	for _, path := range []string{filepath.Join(s.store, "records"), s.app.Path("gitkeel/id"), s.app.Path("gitkeel/store-media")} {
		must(os.Stat(path))
		check(s.t, os.RemoveAll(path))
	}
}

func wantError(t *testing.T, err error, saying ...string) {
	t.Helper()
	for _, want := range saying {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestMissingStoreIsNotReplaced(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	open := openRepo(t, s.app, nil)
	must(readString(t.Context(), open, blobID("first")))
	check(t, os.Rename(s.store, s.store+".disk"))

	wantError(t, s.push(s.app, "b.bin", "second"), "expected the store", "gitkeel odb init --id")
	wantError(t, pushMain(t, s.work, open), "expected the store")
	_, err := openRepo(t, s.app, nil).Stat(t.Context(), blobID("first"))
	if err == nil || errors.Is(err, object.ErrNotFound) {
		t.Errorf("a read without the store: %v", err)
	}
	if _, err := os.Stat(s.store); err == nil {
		t.Fatal("a store was made in its place")
	}

	// Another store is no better, even with the same namespace.
	other := must(storeid.FindOrAssign(t.Context(), must(dirodb.Open(t.Context(), s.store, "app"))))
	wantError(t, pushMain(t, s.work, open), "the store there is "+other)
	_, err = open.PruneODB(t.Context(), "media", nil)
	wantError(t, err, "the store there is "+other)

	check(t, os.RemoveAll(s.store))
	check(t, os.Rename(s.store+".disk", s.store))
	check(t, pushMain(t, s.work, open))
	s.reads(s.app, "first", "second")
}

func TestMovedStoreIsKnownByItsID(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	moved := s.store + "-moved"
	s.app.Git("config", "odb.media.url", "dir:"+moved)
	wantError(t, s.push(s.app, "b.bin", "second"), "lacks 1 of its objects", "dir:"+s.store)
	check(t, os.Rename(s.store, moved))
	check(t, s.push(s.app, "c.bin", "third"))
	s.reads(s.app, "first", "second", "third")
}

func TestVersion1StoreGetsItsID(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.makeVersion1()

	// Nothing remembers an id, but the repository lacks a blob.
	check(t, os.Rename(s.store, s.store+".disk"))
	wantError(t, s.push(s.app, "b.bin", "second"), "has no blob in the store at", "gitkeel odb init")
	wantError(t, must(openRepo(t, s.app, nil).ODBStatus(t.Context()))[0].Err, "no store is at")

	// A stand-in that another repository has made is no better, and a read does not adopt it.
	must(storeid.FindOrAssign(t.Context(), must(dirodb.Open(t.Context(), s.store, "other"))))
	wantError(t, pushMain(t, s.work, openRepo(t, s.app, nil)), "has no blob in the store at")
	check(t, os.RemoveAll(s.store))
	check(t, os.Rename(s.store+".disk", s.store))

	s.reads(s.app, "first")
	id := must(storeid.Find(t.Context(), must(dirodb.Open(t.Context(), s.store, ""))))
	if id == "" {
		t.Fatal("the first opening gave the store no id")
	}
	check(t, os.Rename(s.store, s.store+".disk"))
	wantError(t, s.push(s.app, "c.bin", "third"), "expected the store "+id)
}

func TestNamespaceChangesOnlyWhenNothingIsLeftBehind(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.app.Git("config", "odb.media.namespace", "other")
	wantError(t, s.push(s.app, "b.bin", "second"), `namespace "app"`)

	s.app.Git("config", "odb.media.namespace", "app")
	must(openRepo(t, s.app, nil).Restore(t.Context(), nil))
	s.app.Git("config", "odb.media.namespace", "other")
	check(t, s.push(s.app, "c.bin", "third"))
	s.reads(s.app, "first", "second", "third")
}

func TestSuppliedBackendIsChecked(t *testing.T) {
	t.Parallel()
	work, git := gittest.Init(t), gittest.Init(t, "--bare")
	work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "first"})
	check(t, pushMain(t, work, openRepo(t, git, newSpy().options())))
	standIn := newSpy()
	work.Commit(map[string]string{"b.bin": "second"})
	wantError(t, pushMain(t, work, openRepo(t, git, standIn.options("odb.media.required=true"))), "which this is not")
	if standIn.holds("second") {
		t.Error("the stand-in took a blob")
	}
}

func TestAttachODBGivesTheNamespaceBack(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.app.Git("config", "--remove-section", "odb.media")
	var said []string
	for problem, err := range openRepo(t, s.app, nil).Fsck(t.Context(), nil) {
		check(t, err)
		said = append(said, problem.String())
	}
	if len(said) != 2 || !strings.Contains(said[1], `namespace "app" at dir:`+s.store) {
		t.Errorf("fsck said %q", said)
	}

	// The offered store is another, but the blobs are in the old one.
	check(t, openRepo(t, s.app, nil).AttachODB(t.Context(), "media", "dir:"+t.TempDir(), &storage.AttachODBOptions{CacheSize: -1}))
	s.reads(s.app, "first")

	s.app.Git("config", "--remove-section", "odb.media")
	s.makeVersion1()
	err := openRepo(t, s.app, nil).AttachODB(t.Context(), "media", "dir:"+s.store, nil)
	if missing, ok := errors.AsType[*storage.MissingError](err); !ok || missing.IDs[0] != blobID("first") {
		t.Errorf("with nothing to go by: %v", err)
	}
	if strings.Contains(s.app.Git("config", "--list", "--local"), "odb.") {
		t.Error("it got another namespace")
	}
}

func TestPushRepairsADamagedBlob(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(file []byte) []byte{
		"flipped": func(file []byte) []byte { file[len(file)-10] ^= 1; return file },
		"short":   func(file []byte) []byte { return file[:len(file)-3] },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			check(t, os.WriteFile(s.file("first"), damage(must(os.ReadFile(s.file("first")))), 0o666))
			s.work.Git("commit", "--amend", "-qm", "Another commit with the same file")
			s.app.Git("update-ref", "-d", "refs/heads/main")
			check(t, pushMain(t, s.work, openRepo(t, s.app, nil)))
			s.reads(s.app, "first")
			if isLocal(s.app, blobID("first")) {
				t.Error("the blob stayed in the repository")
			}
		})
	}
}

func TestOneDamagedBlobCostsOneBlob(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	files := map[string]string{}
	for i := range 10 {
		files[fmt.Sprint(i, ".bin")] = fmt.Sprint("blob number ", i)
	}
	s.work.Commit(files)
	check(t, pushMain(t, s.work, openRepo(t, s.app, nil)))
	short, flipped := files["3.bin"], files["7.bin"]
	check(t, os.Truncate(s.file(short), 20))
	rotten := must(os.ReadFile(s.file(flipped)))
	rotten[len(rotten)-10] ^= 1
	check(t, os.WriteFile(s.file(flipped), rotten, 0o666))

	repo := openRepo(t, s.app, nil)
	blamed := map[object.ID]bool{}
	for problem, err := range repo.Fsck(t.Context(), &storage.FsckOptions{External: true}) {
		check(t, err)
		blamed[problem.Object] = true
	}
	if len(blamed) != 2 || !blamed[blobID(short)] || !blamed[blobID(flipped)] {
		t.Errorf("fsck blamed %v", blamed)
	}
	if status := must(repo.ODBStatus(t.Context()))[0]; status.Objects != 10 || !errors.Is(status.Err, object.ErrCorrupt) {
		t.Errorf("%+v", status)
	}
	must(repo.PruneODB(t.Context(), "media", nil))
	check(t, s.push(s.app, "later.bin", "later"))
	s.app.Write("refs/heads/junk", "not an id")

	stats, err := repo.Restore(t.Context(), nil)
	s.app.Write("refs/heads/junk", s.work.Git("rev-parse", "main")+"\n")
	wantError(t, err, blobID(short).String(), blobID(flipped).String())
	if stats.Objects != 10 || !errors.Is(err, object.ErrCorrupt) {
		t.Errorf("restored %+v: %v", stats, err)
	}
	for _, content := range files {
		if isLocal(s.app, blobID(content)) == (content == short || content == flipped) {
			t.Errorf("%q: local is %v", content, isLocal(s.app, blobID(content)))
		}
	}
}

// putUnused puts a blob that nothing names into the repository's namespace.
func (s *site) putUnused(content string) {
	var store external.Backend = must(dirodb.Open(s.t.Context(), s.store, "app"))
	info := object.Info{ID: blobID(content), Type: object.TypeBlob, Size: int64(len(content))}
	check(s.t, store.Put(s.t.Context(), info, strings.NewReader(content)))
}

func TestStoreThatIsEmptiedWhileOpenIsNoMiss(t *testing.T) {
	t.Parallel()
	work, git, backend := gittest.Init(t), gittest.Init(t, "--bare"), newSpy()
	repo := openRepo(t, git, &storage.Options{
		Config:  []string{"odb.media.url=mine:", "odb.media.cacheSize=0"},
		OpenODB: func(context.Context, string, string) (external.Backend, error) { return backend, nil },
	})
	work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "first"})
	check(t, pushMain(t, work, repo))
	if _, err := repo.Stat(t.Context(), blobID("never there")); !errors.Is(err, object.ErrNotFound) {
		t.Errorf("a true miss: %v", err)
	}
	backend.Memory = external.NewMemory()
	_, err := repo.Stat(t.Context(), blobID("first"))
	wantError(t, err, "expected the store")
	_, err = repo.Read(t.Context(), blobID("first"))
	wantError(t, err, "expected the store")
}

// deniedRecords is a backend whose account may use only its own namespace.
type deniedRecords struct{ *external.Memory }

func (deniedRecords) PutRecord(context.Context, string, []byte) error { return fs.ErrPermission }

func TestPutNeedsNoRightToTheRecords(t *testing.T) {
	t.Parallel()
	backend := deniedRecords{external.NewMemory()}
	opts := &storage.Options{
		Config:  []string{"odb.media.url=mine:", "odb.media.required=true", "odb.media.minSize=1"},
		OpenODB: func(context.Context, string, string) (external.Backend, error) { return backend, nil },
	}
	log := logTo(opts)
	id := must(openRepo(t, gittest.Init(t, "--bare"), opts).WriteBlob(t.Context(), "", -1, strings.NewReader("mine")))
	if len(must(backend.Stat(t.Context(), []object.ID{id}))) != 1 || !strings.Contains(log.String(), "pruning by others") {
		t.Errorf("the blob is not in the store, or the log is %q", log)
	}
}
