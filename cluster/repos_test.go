package cluster_test

import (
	"context"
	"errors"
	"io/fs"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/dirodb"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// What a forge writes on one node, another has as soon as the call returns.
func testWrites(x *fixture) {
	a, b := x.node(cluster.Options{}), x.node(cluster.Options{})
	x.check(a.Create(x.ctx, &wire.Request{Repo: "app"}, &storage.InitOptions{Format: object.SHA256, Branch: "trunk"}))
	repo, stale := a.open("app"), b.open("app.git")
	first := x.commit(repo, "", "dir/file", "one")
	if puts, _ := packRequests(a.bucket.Take()); puts != 2 { // The upload, and the look that confirms it.
		x.Errorf("a commit made %d requests for packs", puts)
	}
	must(repo.Tag(x.ctx, &storage.TagRequest{Name: "v1", Target: first, Tagger: object.Signature{Name: "A"}}))(x)
	blob := must(repo.Write(x.ctx, object.TypeBlob, -1, strings.NewReader("alone")))(x)
	x.check(repo.EditConfig(x.ctx, func(e *storage.ConfigEdit) error { e.Set("transfer.hideRefs", "refs/secret"); return nil }))

	x.wantError(stale.UpdateRefs(x.ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/tags/v1"}}}), refs.ErrConflict)
	x.check(stale.UpdateRefs(x.ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/secret/blob", New: blob}}}))
	x.commit(stale, "", "other", "two")

	// Without S3, a commit fails and its branch stays.
	ctx, cancel := context.WithCancel(x.ctx)
	b.bucket.Intercept(func(*http.Request, bool) { cancel() })
	_, err := stale.Commit(ctx, request("", "lost", "three"))
	x.wantError(err, context.Canceled)

	clone := a.clone("app")
	x.equal(clone.Git("for-each-ref", "--format=%(refname)"), "refs/heads/trunk\nrefs/tags/v1")
	x.equal(clone.Git("ls-tree", "-r", "--name-only", "HEAD"), "dir/file\nother")
	x.equal(clone.Git("rev-parse", "v1^{}"), first.String())
	for problem, err := range a.open("app").Fsck(x.ctx, nil) {
		x.Error(problem, err)
	}
	_, err = repo.PruneODB(x.ctx, "media", nil)
	x.wantError(err, errors.ErrUnsupported)
	_, err = repo.Fork(x.ctx, filepath.Join(x.TempDir(), "fork"), nil)
	x.wantError(err, errors.ErrUnsupported)
}

func testNames(x *fixture) {
	a, b := x.node(cluster.Options{ODBs: x.media()}), x.node(cluster.Options{})
	list := func(prefix string) (names []string) {
		for name, err := range b.List(x.ctx, prefix) {
			x.check(err)
			names = append(names, name)
		}
		return names
	}
	work := gittest.Init(x)
	work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "external"})
	const branch = "refs/heads/it's\"%s%\xff\xfe';--"
	names := []string{"%", "%25/_.git", `'); DROP TABLE gitkeel_refs; --"`, "a\xff\xc0"}
	for _, name := range names {
		work.Git("push", "-q", a.url+url.PathEscape(name), "main:"+branch)
		x.equal(work.Git("ls-remote", "--heads", b.url+url.PathEscape(name)), work.Git("rev-parse", "main")+"\t"+branch)
	}
	x.equal(strings.Join(list("%"), " "), "%.git %25/_.git")
	x.equal(strings.Join(list("a\xff"), " "), "a\xff\xc0.git")
	x.equal(strings.Join(list("_"), " "), "")

	for _, name := range []string{"", "a//b", "../a", "a\x00", "a/.git", strings.Repeat("a", 1021)} {
		x.wantError(a.Create(x.ctx, &wire.Request{Repo: name}, nil), wire.ErrForbidden)
		x.wantError(a.Rename(x.ctx, "%", name), wire.ErrForbidden)
	}
	x.wantError(a.Create(x.ctx, &wire.Request{Repo: "%.git"}, nil), fs.ErrExist)
	x.wantError(a.Rename(x.ctx, "%", names[1]), fs.ErrExist)
	x.wantError(a.Rename(x.ctx, "absent", "new"), storage.ErrNotRepository)

	// A name that is used again inherits nothing, even on a node that knew it.
	old := b.open("%")
	x.check(a.Rename(x.ctx, "%", "renamed"))
	x.check(a.Create(x.ctx, &wire.Request{Repo: "%"}, nil))
	for _, rev := range []string{"main", "main:a.bin"} {
		id := must(object.ParseID(work.Git("rev-parse", rev)))(x)
		_, err := b.open("%").Stat(x.ctx, id)
		x.wantError(err, object.ErrNotFound)
		must(b.open("renamed").Stat(x.ctx, id))(x)
	}

	for _, name := range list("") {
		x.check(a.Delete(x.ctx, name))
		_, _, err := b.Open(x.ctx, &wire.Request{Repo: name})
		x.wantError(err, storage.ErrNotRepository)
	}
	x.wantSaying(old.SetHead(x.ctx, "refs/heads/other", object.ID{}), "the repository has been deleted")
	if must(b.Sweep(x.ctx))(x); len(x.keys()) != 2*len(names) {
		x.Errorf("within the grace period, S3 has %q", x.keys())
	}
	b.sweepLater()
	x.equal(strings.Join(x.keys(), " "), "")
	x.equal(x.sql("SELECT (SELECT count(*) FROM gitkeel_repos) + (SELECT count(*) FROM gitkeel_garbage)"), "0")
}

func testTransfer(x *fixture) {
	a, b := x.node(cluster.Options{ODBs: x.media()}), x.node(cluster.Options{})
	src := gittest.Clone(x, x.history.Dir)
	src.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": "external"})
	src.Git("checkout", "-q", "--detach")
	src.Commit(map[string]string{"detached": "yes"})
	src.Write(".git/config", "[core]\nbare = false\n[receive]\ndenyDeletes\n[remote \"origin\"]\nurl = elsewhere\n[gitkeel-fork \"id\"]\nodb = media\n")
	x.check(a.Import(x.ctx, "app", src.Dir))
	x.wantError(a.Import(x.ctx, "app", src.Dir), fs.ErrExist)
	if !slices.ContainsFunc(x.keys(), func(key string) bool { return filepath.Base(key) == src.Git("rev-parse", "HEAD:a.bin") }) {
		x.Errorf("the blob is not in the ODB: %q", x.keys())
	}

	out := gittest.At(x, filepath.Join(x.TempDir(), "out.git"))
	x.check(b.Export(x.ctx, "app", out.Dir))
	x.wantError(b.Export(x.ctx, "app", out.Dir), fs.ErrExist)
	out.Fsck()
	for _, args := range [][]string{{"for-each-ref", "--format=%(refname) %(objectname) %(symref)"}, {"rev-parse", "HEAD"}, {"show", "HEAD:a.bin"}} {
		x.equal(out.Git(args...), src.Git(args...))
	}
	x.equal(out.Git("config", "--get-regexp", "^(receive|remote|odb|extensions|gitkeel)"), "receive.denydeletes true")

	src.Git("worktree", "add", "-q", "--detach", src.Path("linked"))
	x.check(a.Import(x.ctx, "linked", src.Path("linked")))
	denies, _ := must(b.open("linked").Config(x.ctx))(x).Get("receive.denyDeletes")
	x.equal(denies, "true")

	x.check(a.Import(x.ctx, "empty", gittest.Init(x).Dir))
	x.equal(must(b.open("empty").Ref(x.ctx, "HEAD"))(x).Target, "refs/heads/main")

	src.Write(".git/refs/heads/broken", strings.Repeat("1", 40))
	x.wantError(a.Import(x.ctx, "broken", src.Dir), object.ErrNotFound)
	x.wantError(a.Delete(x.ctx, "broken"), storage.ErrNotRepository)
}

// An ODB in a node's own folder would be gone with it.
func testRelativeODB(x *fixture) {
	open := func(ctx context.Context, url, namespace string) (external.Backend, error) {
		return dirodb.Open(ctx, strings.TrimPrefix(url, "dir:"), namespace)
	}
	a, b := x.node(cluster.Options{Storage: storage.Options{OpenODB: open}}), x.node(cluster.Options{})
	x.check(a.Create(x.ctx, &wire.Request{Repo: "app"}, nil))
	x.check(a.open("app").EditConfig(x.ctx, func(e *storage.ConfigEdit) error {
		e.Set("odb.x.url", "dir:media")
		e.Set("odb.x.minSize", "1")
		return nil
	}))
	x.commit(a.open("app"), "", "file", "kept in a pack")
	x.equal(b.clone("app").Git("show", "HEAD:file"), "kept in a pack")
}

func testShallow(x *fixture) {
	a, b := x.node(cluster.Options{}), x.node(cluster.Options{})
	src := gittest.Clone(x, "file://"+x.history.Dir, "--depth=2")
	x.check(a.Import(x.ctx, "imported", src.Dir))
	x.check(a.Create(x.ctx, &wire.Request{Repo: "pushed"}, nil))
	x.check(b.open("pushed").EditConfig(x.ctx, func(e *storage.ConfigEdit) error { e.Set("receive.shallowUpdate", "true"); return nil }))
	src.Git("push", "-q", a.url+"pushed", "main")
	for _, name := range []string{"imported", "pushed"} {
		x.equal(b.clone(name).Git("rev-list", "main"), src.Git("rev-list", "main"))
	}
}

func testLinks(x *fixture) {
	b := x.node(cluster.Options{})
	a := x.node(cluster.Options{ODBs: x.media(), Presign: true}, func(s *wire.Server) {
		// Until there is a copy, the link leads to any node.
		presign := s.Links.Rewrite
		s.Links.Rewrite = func(ctx context.Context, req *wire.Request, id object.ID, link string) (string, error) {
			rewritten, err := presign(ctx, req, id, link)
			if rewritten == link {
				rewritten = b.url + strings.SplitN(link, "/", 4)[3]
			}
			return rewritten, err
		}
	})
	work, large := gittest.Init(x), string(gittest.Noise(1, 1<<20))
	work.Commit(map[string]string{".gitattributes": "*.bin odb=media\n", "a.bin": large})
	work.Git("push", "-q", a.url+"media", "main")
	x.check(a.Import(x.ctx, "plain", x.history.Dir))

	for suffix, download := range map[string]func(){
		work.Git("rev-parse", "main:a.bin") + ".pack": func() {
			clone := gittest.Clone(x, a.url+"media", "--bare", "-c", "fetch.uriProtocols=http")
			x.equal(string(clone.Pipe(nil, "cat-file", "blob", "main:a.bin")), large)
		},
		".bundle": func() {
			dir := filepath.Join(x.TempDir(), "clone.git")
			x.check(must(wire.Clone(x.ctx, a.url+"plain", dir, nil))(x).Close())
			gittest.At(x, dir).Fsck()
			x.equal(gittest.At(x, dir).Refs(), x.history.Refs())
		},
	} {
		download()
		x.eventually("the copy", func() bool {
			return x.sql("SELECT count(*) FROM gitkeel_garbage WHERE copy_of LIKE '%"+suffix+"'") == "1"
		})
		a.bucket.Take()
		download()
		if got := a.bucket.Take(); !slices.ContainsFunc(got, func(r s3test.Request) bool {
			return r.Method == http.MethodGet && strings.HasSuffix(r.Path, suffix) && r.Bytes > 1000
		}) {
			x.Errorf("the client did not download %s from S3: %v", suffix, got)
		}
	}
}
