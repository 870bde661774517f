package storage_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

func TestCommitMakesGitsTree(t *testing.T) {
	work := gittest.History(t)
	check(t, os.Chmod(work.Path("a.txt"), 0o755))
	work.Commit(nil)
	bare := work.Bare()
	text := strings.NewReader
	id := must(openRepo(t, bare, nil).Commit(t.Context(), &storage.CommitRequest{
		Branch: "main", Parent: oid(work.Git("rev-parse", "main")), Author: author, Message: "change",
		Changes: []storage.Change{
			{Path: "lib0", Content: text("0")}, {Path: "lib/x", Content: text("x")}, {Path: "lib.go", Content: text("go")},
			{Path: "a.txt", Content: text("still executable")},
			{Path: "doc/guide.txt", Delete: true},
			{Path: "link/now", Content: text("a directory")}, {Path: "link", Delete: true},
			{Path: "src", Delete: true}, {Path: "moved", ID: oid(work.Git("rev-parse", "main:src")), Mode: object.ModeDir},
		},
	}))
	work.Git("rm", "-rq", "doc", "link")
	work.Git("mv", "src", "moved")
	work.Commit(map[string]string{"lib0": "0", "lib/x": "x", "lib.go": "go", "a.txt": "still executable", "link/now": "a directory"})
	if got, want := bare.Git("ls-tree", "-rt", id.String()), work.Git("ls-tree", "-rt", "main"); got != want || bare.Git("rev-parse", "main") != id.String() {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	bare.Git("fsck", "--strict")
}

func TestCommitRefusesBadChanges(t *testing.T) {
	git := gittest.History(t).Bare()
	repo, before := openRepo(t, git, nil), git.Refs()
	commit, blob := oid(git.Git("rev-parse", "main")), oid(git.Git("rev-parse", "main:a.txt"))
	file := func(path string) storage.Change { return storage.Change{Path: path, Content: strings.NewReader("x")} }
	type changes = []storage.Change
	const clash, special = "another change has this path", "git needs this to be a plain file"
	for name, c := range map[string]struct {
		changes changes
		cause   string
	}{
		"parent directory":              {changes{file("../x")}, `".." cannot be part of a path`},
		"parent directory on Windows":   {changes{file(`a\..\b`)}, `"a\\..\\b" cannot be part of a path`},
		"absolute path":                 {changes{file("/x")}, `"" cannot be part of a path`},
		"empty name":                    {changes{file("a//b")}, `"" cannot be part of a path`},
		"git directory":                 {changes{file("d/.GIT/config")}, `".GIT" cannot be part of a path`},
		"too deep":                      {changes{file(strings.Repeat("d/", 2049) + "x")}, "limit MaxTreeDepth"},
		"nothing to do":                 {changes{{Path: "x"}}, "exactly one of Content, ID and Delete"},
		"deleting what is absent":       {changes{{Path: "absent", Delete: true}}, `delete "absent": ` + fs.ErrNotExist.Error()},
		"below a file":                  {changes{file("a.txt/x")}, `"a.txt" is not a directory`},
		"over a directory":              {changes{file("src")}, `"src": it has mode 040000`},
		"over a directory not emptied":  {changes{{Path: "src/b.go", Delete: true}, file("src")}, `"src": it has mode 040000`},
		"over a link":                   {changes{file("link")}, `"link": it has mode 120000`},
		"over a submodule":              {changes{{Path: "sub", ID: blob}}, `"sub": it has mode 160000`},
		"absent blob":                   {changes{{Path: "x", ID: blobID("absent")}}, (&object.NotFoundError{ID: blobID("absent")}).Error()},
		"commit as a file":              {changes{{Path: "x", ID: commit}}, "is a commit, which mode 100644 cannot name"},
		"id of another format":          {changes{{Path: "sub", ID: oid(strings.Repeat("1", 64)), Mode: object.ModeSubmodule}}, "is a sha256 id"},
		"file, then directory":          {changes{file("x"), file("x/y")}, clash},
		"directory, then file":          {changes{file("x/y"), file("x")}, clash},
		"one path twice":                {changes{file("x"), file("x")}, clash},
		".gitmodules as a directory":    {changes{file(".gitmodules/x")}, special},
		".gitmodules as a link":         {changes{{Path: ".gitmodules", Content: strings.NewReader("x"), Mode: object.ModeSymlink}}, special},
		".gitattributes as a directory": {changes{file("d/.gitattributes/x")}, special},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := repo.Commit(t.Context(), &storage.CommitRequest{Author: author, Changes: c.changes})
			errtest.Says(t, err, c.cause)
			if git.Refs() != before {
				t.Error("a ref has moved")
			}
		})
	}
}

func TestCommitReplacesByKind(t *testing.T) {
	git := gittest.History(t).Bare()
	text := strings.NewReader
	must(openRepo(t, git, nil).Commit(t.Context(), &storage.CommitRequest{Author: author, Changes: []storage.Change{
		{Path: "link", Content: text("doc"), Mode: object.ModeSymlink}, {Path: "sub", ID: oid(strings.Repeat("2", 40)), Mode: object.ModeSubmodule},
		{Path: "doc", Content: text("emptied")}, {Path: "doc/guide.txt", Delete: true},
		{Path: "src", Delete: true}, {Path: "src", Content: text("deleted")},
		{Path: "empty", Mode: object.ModeDir, ID: must(object.SHA1.Hash(object.TypeTree, nil))},
	}}))
	got := git.Git("ls-tree", "--format=%(objectmode) %(path)", "main")
	if want := "100644 a.txt\n100644 doc\n040000 empty\n120000 link\n100644 src\n160000 sub"; got != want {
		t.Errorf("got\n%s", got)
	}
	git.Git("fsck", "--strict")
}

func TestCommitWithoutAParentGoesOnTopOfARival(t *testing.T) {
	git := gittest.History(t).Bare()
	repo := openRepo(t, git, nil)
	rival := sync.OnceValue(func() object.ID { return commitFiles(t, repo, map[string]string{"theirs": "1"}) })
	must(repo.Commit(t.Context(), &storage.CommitRequest{
		Author: author, Changes: []storage.Change{{Path: "ours", Content: strings.NewReader("read once")}},
		Sign: func(context.Context, []byte) (string, error) { return rival().String(), nil },
	}))
	if git.Git("rev-parse", "main~") != rival().String() || git.Git("show", "main:ours", "main:theirs") != "read once1" {
		t.Errorf("got\n%s", git.Git("log", "-2", "-p", "main"))
	}
}

func TestWritesRefuseWhatTheyCannotStore(t *testing.T) {
	git := gittest.History(t).Bare()
	repo, ctx := openRepo(t, git, nil), t.Context()
	tip := oid(git.Git("rev-parse", "main"))
	check(t, repo.SetHead(ctx, "", tip))
	failure := func(_ object.ID, err error) error { return err }
	cancelled, cancel := context.WithCancel(ctx)
	for cause, err := range map[string]error{
		"commit: the request is nil": failure(repo.Commit(ctx, nil)),
		"tag: the request is nil":    failure(repo.Tag(ctx, nil)),
		"the content is nil":         failure(repo.WriteBlob(ctx, "a", 0, nil)),
		"the committer has no name":  failure(repo.Commit(ctx, &storage.CommitRequest{Author: author, Committer: object.Signature{Email: "a@b"}})),
		"the signature is empty":     failure(repo.Commit(ctx, &storage.CommitRequest{Author: author, Sign: func(context.Context, []byte) (string, error) { return "", nil }})),
		context.Canceled.Error():     failure(repo.Write(cancelled, object.TypeBlob, -1, endless(cancel))),
	} {
		errtest.Says(t, err, cause)
	}
	const badHead = "it must point at a commit, or at a name below refs/"
	errtest.Says(t, repo.SetHead(ctx, "ORIG_HEAD", object.ID{}), badHead)
	errtest.Says(t, repo.UpdateRefs(ctx, refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Force: true}}}), badHead)
	if git.Git("rev-parse", "HEAD") != tip.String() {
		t.Error("HEAD has moved")
	}
}

// endless calls itself at each read.
type endless func()

func (e endless) Read(p []byte) (int, error) {
	e()
	return len(p), nil
}

func TestRacingCommitsHaveOneWinner(t *testing.T) {
	repo := must(storage.InitMemory(t.Context(), nil))
	defer repo.Close()
	parent, errs := commitFiles(t, repo, nil), make([]error, 8)
	var racers sync.WaitGroup
	for i := range errs {
		racers.Go(func() {
			_, errs[i] = repo.Commit(t.Context(), &storage.CommitRequest{Parent: parent, Author: author, Message: fmt.Sprint(i)})
		})
	}
	racers.Wait()
	winners := 0
	for _, err := range errs {
		if err == nil {
			winners++
		} else if !errors.Is(err, refs.ErrConflict) {
			t.Error(err)
		}
	}
	if winners != 1 {
		t.Errorf("%d winners", winners)
	}
}

func TestCommitRoutesByItsOwnAttributes(t *testing.T) {
	backend, git := newSpy(), gittest.Init(t, "--bare")
	commitFiles(t, openRepo(t, git, backend.options()), map[string]string{"d/#a.jpg": "in", "d/.gitattributes": "* odb=media\n", "a.jpg": "out"})
	if !backend.holds("in") || isLocal(git, blobID("in")) || backend.puts.Load() != 1 {
		t.Errorf("%d puts", backend.puts.Load())
	}
}

func TestUpdateRefsVetsValues(t *testing.T) {
	git := gittest.History(t).Bare()
	repo := openRepo(t, git, nil)
	for id, cause := range map[object.ID]string{
		blobID("absent"):                      "not found",
		oid(git.Git("rev-parse", "v1")):       "a branch must point at a commit",
		oid(git.Git("rev-parse", "main:src")): "a branch must point at a commit",
	} {
		err := repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/x", New: id}}})
		errtest.Says(t, err, cause)
		if _, ok := errors.AsType[*refs.UpdateError](err); !ok {
			t.Errorf("a branch at %s: %v", id, err)
		}
	}
	side := oid(git.Git("rev-parse", "side"))
	check(t, repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "HEAD", New: side, Force: true}}}))
	if git.Git("rev-parse", "main") != side.String() {
		t.Error("the update did not go through HEAD")
	}
	check(t, repo.SetHead(t.Context(), "", side))
	_, err := git.Try(nil, "symbolic-ref", "HEAD")
	errtest.Says(t, err, "not a symbolic ref")
}
