package main

import (
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// usedServer is a folder with the root "repos" and the store "mnt/media", to which
// a routed file has been pushed.
type usedServer struct {
	t     *testing.T
	home  *gittest.Repo
	work  *gittest.Repo
	store string // Its URL.
	cmd   *exec.Cmd
	url   string
}

func newUsedServer(t *testing.T, scheme string) *usedServer {
	s := &usedServer{t: t, home: gittest.At(t, t.TempDir()), work: gittest.Init(t), store: scheme + ":mnt/media"}
	s.start()
	s.work.Commit(map[string]string{".gitattributes": "*.psd odb=media\n", "a.psd": "layers"})
	s.work.Git("push", "-q", s.url+"app.git", "main")
	return s
}

func (s *usedServer) flags() []string {
	return []string{"--allow-push", "--create", "--odb=media=" + s.store, "repos"}
}

func (s *usedServer) start() {
	cmd, urls, _ := startServe(s.t, s.home.Dir, s.flags()...)
	s.cmd, s.url = cmd, urls["http"]
}

func (s *usedServer) stop() {
	_ = s.cmd.Process.Kill()
	_ = s.cmd.Wait()
}

func (s *usedServer) refusesToStart(saying string) {
	s.t.Helper()
	keelFails(s.t, s.home.Dir, "", saying, append([]string{"serve", "--listen=127.0.0.1:0"}, s.flags()...)...)
}

func (s *usedServer) move(from, to string) {
	if err := os.Rename(s.home.Path(from), s.home.Path(to)); err != nil {
		s.t.Fatal(err)
	}
}

func (s *usedServer) remove(names ...string) {
	for _, name := range names {
		if err := os.RemoveAll(s.home.Path(name)); err != nil {
			s.t.Fatal(err)
		}
	}
}

func (s *usedServer) clones() {
	s.t.Helper()
	if got := gittest.Clone(s.t, s.url+"app.git").Git("show", "HEAD:a.psd"); got != "layers" {
		s.t.Errorf("got %q", got)
	}
}

func (s *usedServer) health() int {
	reply, err := http.Get(s.url + "healthz")
	if err != nil {
		s.t.Fatal(err)
	}
	defer reply.Body.Close()
	return reply.StatusCode
}

func TestServerNeedsTheStoreThatItHasUsed(t *testing.T) {
	for _, scheme := range []string{"dir", "pebble"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			s := newUsedServer(t, scheme)

			// The disk goes while the server runs.
			s.move("mnt", "disk")
			s.work.Commit(map[string]string{"b.psd": "more layers"})
			for _, name := range []string{"app.git", "new.git"} {
				_, err := s.work.Try(nil, "push", "-q", s.url+name, "main")
				errtest.Says(t, err, "storage is unavailable")
			}
			if status := s.health(); status != http.StatusServiceUnavailable {
				t.Errorf("healthz without the store: %d", status)
			}
			s.move("disk", "mnt")
			s.work.Git("push", "-q", s.url+"app.git", "main")
			if status := s.health(); status != http.StatusOK {
				t.Errorf("healthz with the store: %d", status)
			}

			// It is not there at a start.
			s.stop()
			id := strings.TrimSpace(keel(t, s.home.Dir, "", "odb", "init", s.store))
			s.move("mnt", "disk")
			s.refusesToStart("gitkeel odb init --id " + id)
			if _, err := os.Stat(s.home.Path("mnt")); err == nil {
				t.Fatal("the refusal left a store behind")
			}

			// The operator gives it up for lost, and a new repository works.
			keel(t, s.home.Dir, "", "odb", "init", "--id", id, s.store)
			s.start()
			s.work.Git("push", "-q", s.url+"fresh.git", "main")
			gittest.Clone(t, s.url+"fresh.git").Fsck()
		})
	}
}

func TestServerOfVersion1NeedsItsStore(t *testing.T) {
	t.Parallel()
	s := newUsedServer(t, "pebble")
	s.stop()
	s.remove("mnt/media/records", "repos/.gitkeel", "repos/app.git/gitkeel/id", "repos/app.git/gitkeel/store-media")
	s.move("mnt", "disk")
	s.refusesToStart("app.git uses it")
	keel(t, s.home.Dir, "", "odb", "init", s.store)
	s.remove("mnt/media/records") // An empty store, as version 1 left on a mount point.
	s.refusesToStart("app.git lacks objects")
	s.remove("mnt")
	s.move("disk", "mnt")
	s.start()
	s.clones()
	s.stop()
	s.move("mnt", "disk")
	s.refusesToStart("expected the store")
}

func TestServerNeedsTheRootThatItHasUsed(t *testing.T) {
	t.Parallel()
	s := newUsedServer(t, "dir")
	s.move("repos", "disk")
	if err := os.Mkdir(s.home.Path("repos"), 0o777); err != nil {
		t.Fatal(err)
	}
	if _, err := s.work.Try(nil, "push", "-q", s.url+"app.git", "main"); err == nil {
		t.Error("the bare mount point took a push")
	}
	if status := s.health(); status != http.StatusServiceUnavailable {
		t.Errorf("healthz without the root: %d", status)
	}
	s.stop()
	s.refusesToStart("is empty now")
	s.remove("repos")
	s.move("disk", "repos")
	s.start()
	s.clones()
}

func TestServerGivesALostNamespaceBack(t *testing.T) {
	t.Parallel()
	s := newUsedServer(t, "dir")
	gittest.At(t, s.home.Path("repos/app.git")).Git("config", "--remove-section", "odb.media")
	s.clones()
}

func TestCopiedServerDoesNotWriteToTheOriginalsStore(t *testing.T) {
	t.Parallel()
	s := newUsedServer(t, "dir")
	s.stop()
	original := s.home
	s.home = gittest.At(t, t.TempDir())
	if err := os.CopyFS(s.home.Dir, os.DirFS(original.Dir)); err != nil {
		t.Fatal(err)
	}
	s.start()
	s.clones()
	s.work.Commit(map[string]string{"b.psd": "more layers"})
	if _, err := s.work.Try(nil, "push", "-q", s.url+"app.git", "main"); err == nil {
		t.Fatal("the push went to the original's store")
	}
	gittest.At(t, s.home.Path("repos/app.git")).Git("config", "odb.media.url", "dir:"+s.home.Path("mnt/media"))
	s.work.Git("push", "-q", s.url+"app.git", "main")
	if err := os.RemoveAll(original.Path("mnt")); err != nil {
		t.Fatal(err)
	}
	gittest.Clone(t, s.url+"app.git").Fsck()
}
