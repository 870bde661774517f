package wire_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func TestServerIsReadOnlyByDefault(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	repo, err := storage.Open(t.Context(), work.Dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer repo.Close()
	web := httptest.NewServer(&wire.Server{Repos: wire.Single(repo)})
	defer web.Close()
	clone := gittest.Clone(t, web.URL, "--bare")
	servedSame(t, clone, work)
	servedFails(t, clone, "read-only", "push", web.URL, "main:other")
}

func TestServerRefusalsHideWhatExists(t *testing.T) {
	t.Parallel()
	s := newServed(t, &wire.Server{Authorize: func(_ context.Context, req *wire.Request) error {
		if req.HTTP == nil {
			return errors.New("the database at db.internal is down")
		}
		if req.User, _, _ = req.HTTP.BasicAuth(); req.User == "" {
			return wire.ErrUnauthorized
		} else if req.User != "owner" {
			return wire.ErrForbidden
		}
		return nil
	}}, nil)
	as := func(user string) string { return strings.Replace(s.base, "//", "//"+user+":x@", 1) }
	for base, want := range map[string]int{s.base: 401, as("guest"): 403} {
		for _, service := range []string{"git-upload-pack", "git-receive-pack"} {
			status, real := servedDo(t, "GET", base+"/r.git/info/refs?service="+service, "")
			other, absent := servedDo(t, "GET", base+"/absent.git/info/refs?service="+service, "")
			if status != want || other != want || real != absent {
				t.Errorf("got %d %q and %d %q, want %d twice", status, real, other, absent, want)
			}
		}
	}
	servedFails(t, s.work, "remote error: internal error; see the server's log", "ls-remote", s.gitURL)
	servedFails(t, s.work, "repository not found", "ls-remote", as("owner")+"/absent.git")
	s.work.Git("push", "-q", as("owner")+"/r.git", "main:other")
	s.await(1, func(r wire.Record) bool { return r.Command == "push" && r.Request.User == "owner" })
}

func TestServerServesOnlyWhatVisibleRefsReach(t *testing.T) {
	t.Parallel()
	s := newServed(t, &wire.Server{
		ReachableOnly: true,
		RefFilter: func(_ context.Context, req *wire.Request) (func(string) bool, error) {
			if slices.Contains(req.ServerOptions, "admin") {
				return nil, nil
			}
			return func(ref string) bool { return !strings.Contains(ref, "secret") }, nil
		},
	}, nil)
	main := s.rev("main")
	parent := s.work.Commit(map[string]string{"secret": "secret\n"})
	secret := s.work.Commit(nil)
	s.work.Git("tag", "-am", "secret", "secret-tag", main)
	s.work.Git("push", "-q", s.bare.Dir, "main:refs/heads/secret", "secret-tag")
	s.bare.Git("symbolic-ref", "refs/heads/alias", "refs/heads/secret")
	blob := s.rev("secret:secret")

	if listed := s.work.Git("ls-remote", s.url) + s.work.Git("-c", "protocol.version=0", "ls-remote", s.url); strings.Contains(listed, secret) {
		t.Error(listed)
	}
	servedFails(t, s.work, "hidden ref", "push", s.url, "main:refs/heads/secret2")
	for _, c := range []struct{ request, want string }{
		{servedCommand("fetch", "want "+secret, "done"), "ERR upload-pack: not our ref " + secret},
		{servedCommand("fetch", "want "+blob, "want "+strings.Repeat("a", 40), "done"), "not our ref " + blob},
		{servedCommand("fetch", "want-ref refs/heads/secret", "done"), "ERR unknown ref"},
		{servedCommand("fetch", "want-ref refs/heads/alias", "done"), "ERR unknown ref"},
		{servedCommand("fetch", "want "+main, "deepen-not secret", "done"), "not a ref"},
		{servedCommand("fetch", "want "+main, "filter sparse:oid="+blob, "done"), "turned off"},
		{servedCommand("fetch", "want "+main, "have "+parent), "NAK"},
		{servedCommand("fetch", "want "+main, "have "+main, "shallow "+secret, "deepen 2147483647", "done"), "Total 0 objects"},
		{servedCommand("object-info", "size", "oid "+blob), blob + " \n"},
		{servedCommand("fetch", "want "+s.rev("side:a.txt"), "done"), "Total 1 objects"},
	} {
		servedContains(t, s.post("upload-pack", c.request), c.want)
	}

	// The same request, but one caller may see a tag that the other may not.
	fetch := servedCommand("fetch", "want "+main, "have "+s.rev("main~"), "include-tag", "done")
	total := regexp.MustCompile(`Total \d+`)
	admin := total.FindString(s.post("upload-pack", servedPackets("server-option=admin")+fetch))
	if guest := total.FindString(s.post("upload-pack", fetch)); guest == admin || guest == "" || admin == "" {
		t.Errorf("the guest got %q, and the admin %q", guest, admin)
	}
}

func TestDirKeepsRequestsInside(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	outside := s.work.Bare()
	for link, target := range map[string]string{"out.git": outside.Dir, "up": filepath.Dir(outside.Dir), "in.git": "r.git", "objects": "r.git/objects"} {
		if err := os.Symlink(target, filepath.Join(s.root, link)); err != nil {
			t.Skip(err)
		}
	}
	s.put("file/.git", "gitdir: "+outside.Dir+"\n")
	s.work.Git("init", "-q", "--bare", s.root+"/r.git/modules/inner.git")
	s.work.Git("init", "-q", "--bare", s.root+"/plain")
	s.work.Git("init", "-q", s.root+"/tree")

	escape := "../" + filepath.Base(outside.Dir)
	daemon := strings.TrimSuffix(s.gitURL, "r.git")
	servedFails(t, s.work, "invalid repository path", "ls-remote", daemon+escape)
	if _, _, err := s.dir.Open(t.Context(), &wire.Request{Repo: escape}); !errors.Is(err, storage.ErrNotRepository) {
		t.Errorf("opening %s: %v", escape, err)
	}
	for _, name := range []string{"out.git", "up/" + filepath.Base(outside.Dir), "file", "r.git/modules/inner.git", "r.git/HEAD/x", strings.Repeat("n", 300)} {
		servedFails(t, s.work, "repository not found", "ls-remote", daemon+name)
	}
	for _, name := range []string{"in.git", "r", "plain", "tree", "tree/.git"} {
		s.work.Git("ls-remote", daemon+name)
	}
	for _, name := range []string{"r.git/x.git", "plain/a/x.git", "tree/x.git", "objects/x.git", "up/x.git", "new.git/x.git", ".x.git"} {
		servedFails(t, s.work, "cannot create", "push", s.base+"/"+name, "main")
		if s.exists(name) || s.exists("plain/a") {
			t.Errorf("%s was created", name)
		}
	}
}

func TestDirNoticesReplacementAndBoundsWhatIsOpen(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, &wire.DirOptions{MaxIdle: 1})
	open := func(name string) (*storage.Repository, func()) {
		repo, release, err := s.dir.Open(t.Context(), &wire.Request{Repo: name})
		if err != nil {
			t.Fatal(err)
		}
		return repo, release
	}
	closed := func(repo *storage.Repository) bool {
		_, err := repo.Stat(t.Context(), object.SHA1.ID([]byte(strings.Repeat("a", 20))))
		if !errors.Is(err, object.ErrNotFound) && !errors.Is(err, os.ErrClosed) {
			t.Errorf("a repository is neither open nor closed: %v", err)
		}
		return errors.Is(err, os.ErrClosed)
	}
	s.work.Git("init", "-q", "--bare", s.root+"/other.git")
	first, release := open("r.git")
	release()
	again, release := open("r")
	other, releaseOther := open("other.git")
	if releaseOther(); again != first || closed(first) || closed(other) {
		t.Error("a repository was closed too early")
	}
	if release(); !closed(other) {
		t.Error("two idle repositories are open")
	}

	if err := os.RemoveAll(s.bare.Dir); err != nil {
		t.Fatal(err)
	}
	s.work.Git("init", "-q", "--bare", "--object-format=sha256", s.bare.Dir)
	replaced, release := open("r.git")
	if release(); replaced.Format() != object.SHA256 || !closed(first) {
		t.Error("the replacement went unnoticed")
	}
	if err := os.RemoveAll(s.bare.Dir); err != nil {
		t.Fatal(err)
	}
	if servedFails(t, s.work, "repository not found", "ls-remote", s.url); !closed(replaced) {
		t.Error("a deleted repository is still open")
	}
}

func TestDirGivesEachRepositoryOneNamespace(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, &wire.DirOptions{ODBs: []wire.DirODB{{Name: "media", URL: "dir:" + t.TempDir()}}})
	var pushes sync.WaitGroup
	for n := range 4 {
		clone := gittest.Clone(t, s.work.Dir)
		clone.Commit(map[string]string{".gitattributes": "*.jpg odb=media\n", "a.jpg": fmt.Sprint("picture ", n)})
		pushes.Go(func() {
			if out, ok := servedRun(clone, "push", s.base+"/new.git", fmt.Sprint("main:refs/heads/b", n)); !ok {
				t.Error(out)
			}
		})
	}
	pushes.Wait()
	clone := gittest.Clone(t, s.base+"/new.git", "--bare")
	clone.Fsck()
	blob := clone.Git("rev-parse", "b3:a.jpg")
	if slices.Contains(gittest.At(t, s.root+"/new.git").Objects(), blob) {
		t.Error("the blob was not routed")
	}
	s.work.Git("push", "-q", s.url, "main:other")
	servedContains(t, s.bare.Git("config", "--get-regexp", "odb"), "odb.media.namespace", "odb.media.cachesize 1073741824")
	servedContains(t, s.post("upload-pack", servedCommand("fetch", "want "+blob, "done")), "not our ref")
}

func TestDirMakesNoNewStoreWhereAMovedOneWas(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, &wire.DirOptions{ODBs: []wire.DirODB{{Name: "media", URL: "dir:" + t.TempDir()}}})
	s.config("odb.media.url=dir:"+s.root+"/before", "odb.media.namespace=ours")
	_, _, err := s.dir.Open(t.Context(), &wire.Request{Repo: "r.git"})
	if err == nil || !strings.Contains(err.Error(), "odb.media.url") || s.exists("before") {
		t.Errorf("got %v", err)
	}
}

func TestServerOffersLinks(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var links []string
	server := &wire.Server{Links: wire.Links{Max: 2, MinSize: 1000, Key: []byte("key"),
		Rewrite: func(_ context.Context, _ *wire.Request, _ object.ID, link string) (string, error) {
			mu.Lock()
			defer mu.Unlock()
			links = append(links, link)
			return link + "&via=cdn", nil
		}}}
	server.Authorize = func(_ context.Context, req *wire.Request) error {
		if strings.HasSuffix(req.HTTP.URL.Path, ".pack") {
			return wire.ErrUnauthorized
		}
		return nil
	}
	s := newServed(t, server, &wire.DirOptions{ODBs: []wire.DirODB{{Name: "my media", URL: "dir:" + t.TempDir()}, {Name: "m", URL: "dir:" + t.TempDir()}}})
	files := map[string]string{".gitattributes": "*.jpg odb=m\n"}
	for i, size := range []int{10, 2000, 3000, 200_000} {
		files[fmt.Sprint(i, ".jpg")] = string(gittest.Noise(byte(i), size))
	}
	s.work.Commit(files)
	s.work.Git("push", "-q", s.url, "main")
	_, caps := servedDo(t, "GET", s.url+"/info/refs?service=git-upload-pack", "", "Git-Protocol", "version=2")
	servedContains(t, caps, "odb=my%20media m\n")
	want := "want " + s.work.Git("rev-parse", "main")
	if size := len(s.post("upload-pack", servedCommand("fetch", want, "odb m", "done"))); size > 100_000 {
		t.Errorf("a peer with the ODB got %d bytes", size)
	}

	servedSame(t, gittest.Clone(t, s.url, "--bare", "-c", "fetch.uriProtocols=http"), s.work)
	s.await(2, func(r wire.Record) bool { return r.Command == "download" && r.Err == nil })
	mu.Lock()
	offered := slices.Clone(links)
	mu.Unlock()
	largest := s.work.Git("rev-parse", "main:3.jpg")
	if len(offered) != 2 || !strings.Contains(offered[0], largest) {
		t.Fatalf("offered %q", offered)
	}
	link := offered[0]
	_, whole := servedDo(t, "GET", link, "")
	if status, part := servedDo(t, "GET", link, "", "Range", "bytes=70000-", "If-Range", `"`+largest+`"`); status != 206 || part != whole[70000:] {
		t.Errorf("a range got status %d and %d bytes", status, len(part))
	}
	s.work.Git("push", "-q", s.base+"/other.git", "main")
	for _, forged := range []string{
		strings.Replace(link, "r.git", "other.git", 1), strings.Replace(link, largest, s.work.Git("rev-parse", "main:1.jpg"), 1),
		strings.Replace(link, "expires=", "expires=9", 1), strings.Split(link, "?")[0],
	} {
		if status, _ := servedDo(t, "GET", forged, ""); status != http.StatusForbidden {
			t.Errorf("%s: status %d", forged, status)
		}
	}

	// A second server honours the key, and its own links have expired already.
	twin := httptest.NewServer(&wire.Server{Repos: s.dir, Links: wire.Links{Key: []byte("key"), MinSize: 1, Lifetime: -time.Hour}})
	defer twin.Close()
	if _, got := servedDo(t, "GET", strings.Replace(link, s.base, twin.URL, 1), ""); got != whole {
		t.Errorf("the second server sent %.100q", got)
	}
	s.url = twin.URL + "/r.git"
	expired := regexp.MustCompile(`http://\S+`).FindString(s.post("upload-pack", servedCommand("fetch", want, "packfile-uris http", "done")))
	_, reply := servedDo(t, "GET", expired, "")
	servedContains(t, reply, "expired")
}

func TestServerOffersConfiguredURIs(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	static := gittest.At(t, t.TempDir())
	files := httptest.NewServer(http.FileServer(http.Dir(static.Dir)))
	defer files.Close()

	byGit, byUs := s.rev("main:a.txt"), s.rev("main:src/b.go")
	name := strings.TrimSpace(string(s.bare.Pipe([]byte(byGit+"\n"), "pack-objects", "-q", static.Path("p"))))
	content := s.bare.Pipe(nil, "cat-file", "blob", byUs)
	id, _ := object.ParseID(byUs)
	var single bytes.Buffer
	checksum, err := pack.WriteSingle(&single, object.SHA1, object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(content))}, bytes.NewReader(content))
	if err != nil {
		t.Fatal(err)
	}
	static.Write("single.pack", single.String())
	s.config("uploadpack.blobPackfileUri="+byGit+" "+name+" "+files.URL+"/p-"+name+".pack", "uploadpack.blobPackfileUri="+byUs+" "+files.URL+"/single.pack")

	for protocols, want := range map[string]bool{"http": true, "https": false} {
		clone := gittest.Clone(t, s.url, "--bare", "-c", "fetch.uriProtocols="+protocols)
		servedSame(t, clone, s.bare)
		for _, name := range []string{name, checksum.String()} {
			if _, err := os.Stat(clone.Path("objects/pack/pack-" + name + ".pack")); (err == nil) != want {
				t.Errorf("with %s: %v", protocols, err)
			}
		}
	}
}
