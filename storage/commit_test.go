package storage_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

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
	repo, before, x := openRepo(t, git, nil), git.Refs(), strings.NewReader("x")
	for _, changes := range [][]storage.Change{
		{{Path: "../x", Content: x}}, {{Path: "/x", Content: x}}, {{Path: "a//b", Content: x}}, {{Path: "d/.GIT/config", Content: x}},
		{{Path: "x"}}, {{Path: "absent", Delete: true}}, {{Path: "a.txt/x", Content: x}}, {{Path: "src", Content: x}},
		{{Path: "x", ID: blobID("absent")}}, {{Path: "x", ID: oid(git.Git("rev-parse", "main"))}},
		{{Path: "x", Content: x}, {Path: "x/y", Content: x}}, {{Path: "x/y", Content: x}, {Path: "x", Content: x}},
		{{Path: "x", Content: x}, {Path: "x", Content: x}}, {{Path: "src/b.go", Delete: true}, {Path: "src", Content: x}},
		{{Path: "link", Content: x}}, {{Path: "sub", ID: oid(git.Git("rev-parse", "main:a.txt"))}},
		{{Path: "sub", ID: oid(strings.Repeat("1", 64)), Mode: object.ModeSubmodule}}, {{Path: strings.Repeat("d/", 2049) + "x", Content: x}}, {{Path: `a\..\b`, Content: x}},
		{{Path: ".gitmodules/x", Content: x}}, {{Path: ".gitmodules", Content: x, Mode: object.ModeSymlink}}, {{Path: "d/.gitattributes/x", Content: x}},
	} {
		if _, err := repo.Commit(t.Context(), &storage.CommitRequest{Author: author, Changes: changes}); err == nil || git.Refs() != before {
			t.Errorf("%v was committed", changes)
		}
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
	for name, err := range map[string]error{
		"nil commit":      failure(repo.Commit(ctx, nil)),
		"nil tag":         failure(repo.Tag(ctx, nil)),
		"nil content":     failure(repo.WriteBlob(ctx, "a", 0, nil)),
		"no committer":    failure(repo.Commit(ctx, &storage.CommitRequest{Author: author, Committer: object.Signature{Email: "a@b"}})),
		"empty signature": failure(repo.Commit(ctx, &storage.CommitRequest{Author: author, Sign: func(context.Context, []byte) (string, error) { return "", nil }})),
		"endless content": failure(repo.Write(cancelled, object.TypeBlob, -1, endless(cancel))),
		"HEAD elsewhere":  repo.SetHead(ctx, "ORIG_HEAD", object.ID{}),
		"HEAD deleted":    repo.UpdateRefs(ctx, refs.Transaction{Updates: []refs.Update{{Name: "HEAD", Force: true}}}),
	} {
		if err == nil {
			t.Errorf("%s: no error", name)
		}
	}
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
	for _, id := range []object.ID{blobID("absent"), oid(git.Git("rev-parse", "v1")), oid(git.Git("rev-parse", "main:src"))} {
		err := repo.UpdateRefs(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/x", New: id}}})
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
	if _, err := git.Try(nil, "symbolic-ref", "HEAD"); err == nil {
		t.Error("HEAD is not detached")
	}
}
