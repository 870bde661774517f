package main

import (
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func TestCloneFetchPush(t *testing.T) {
	t.Parallel()
	work := gittest.History(t)
	remote, home := work.Bare(), gittest.At(t, t.TempDir())
	likeGit(t, home, "", "ls-remote", "--symref", remote.Dir)

	keel(t, home.Dir, "", "clone", "--depth", "1", "--filter", "blob:none", "-c", "a.b=c", remote.Dir, "c.git")
	clone := gittest.At(t, home.Path("c.git"))
	likeGit(t, clone, "", "ls-remote", "origin")
	if got := clone.Git("for-each-ref", "--format=%(refname)") + clone.Git("config", "a.b"); got != "refs/heads/mainc" {
		t.Errorf("the clone has %q", got)
	}
	if got := keel(t, clone.Dir, "", "cat-file", "blob", "main:link"); got != "a.txt" {
		t.Errorf("a blob that was left out reads as %q", got)
	}

	old := work.Git("rev-parse", "--short=7", "main")
	tip := work.Commit(map[string]string{"new": "x"})
	got := outcomeOf(t, keelCommand(t, work.Dir, "push", remote.Dir, "main", "side~1:side", "main:topic"), "")
	want := "To " + remote.Dir + "\n   " + old + ".." + tip[:7] + "  main -> main\n" +
		" ! [rejected]        " + work.Git("rev-parse", "--short=7", "side~1") + " -> side (non-fast-forward)\n" +
		" * [new branch]      main -> topic\n" +
		"hint: fetch and build on what the remote has, or overwrite it with --force\n"
	if got.status != 1 || got.stderr != want {
		t.Errorf("push exited with %d and said\n%swant\n%s", got.status, got.stderr, want)
	}
	remote.Git("config", "receive.denyDeletes", "true")
	keelFails(t, work.Dir, "", " ! [remote rejected] topic (deletion prohibited)\n", "push", remote.Dir, ":topic")
	keelFails(t, work.Dir, "", "stale info", "push", "--force-with-lease=side:", remote.Dir, "side~1:side")
	keel(t, work.Dir, "", "push", "--force-with-lease=side:side", remote.Dir, "side~1:side")

	keel(t, clone.Dir, "", "fetch", "--unshallow")
	if got := clone.Git("rev-list", "--count", "main"); got != "41" {
		t.Errorf("fetched %s commits", got)
	}
	keelFails(t, clone.Dir, "", "positive", "fetch", "--depth", "0")
	keelFails(t, home.Dir, "", "not an empty directory", "clone", remote.Dir, "c.git")
}

func TestAddressesMayLeaveThingsOut(t *testing.T) {
	t.Parallel()
	home := gittest.At(t, t.TempDir())
	home.Git("clone", "-q", "--bare", gittest.History(t).Dir, "r.git")
	likeGit(t, home, "", "ls-remote", "r")

	empty := gittest.Init(t, "--bare")
	if got := outcomeOf(t, keelCommand(t, home.Dir, "clone", "-q", empty.Dir, "c.git"), ""); got.stderr != "warning: You appear to have cloned an empty repository.\n" {
		t.Errorf("cloning nothing gave %+v", got)
	}
	keel(t, empty.Dir, "", "fetch", home.Path("r"), "tag", "v1")
	if got := empty.Git("tag"); got != "v1" {
		t.Errorf("fetched the tags %q", got)
	}

	cmd := keelCommand(t, t.TempDir(), "upload-pack", "--advertise-refs", "~/r")
	cmd.Env = append(cmd.Env, "HOME="+home.Dir, "USERPROFILE="+home.Dir)
	if got := outcomeOf(t, cmd, ""); !strings.Contains(got.stdout, " refs/heads/side\n") {
		t.Errorf("upload-pack ~/r gave %+v", got)
	}
}

func TestBundleCreate(t *testing.T) {
	t.Parallel()
	work, home := gittest.History(t), gittest.At(t, t.TempDir())
	keel(t, work.Dir, "", "bundle", "create", home.Path("app.bundle"), "--all")
	keelFails(t, work.Dir, "", "absent", "bundle", "create", home.Path("app.bundle"), "absent")
	work.Git("bundle", "verify", home.Path("app.bundle"))
	keel(t, home.Dir, "", "clone", "app.bundle")
	if left, _ := os.ReadDir(home.Dir); len(left) != 2 || gittest.At(t, home.Path("app.git")).Refs() != work.Refs() {
		t.Errorf("the directory has %v, or the clone other refs", left)
	}
}

func TestHTTPSettings(t *testing.T) {
	t.Parallel()
	remote, home := gittest.History(t), gittest.At(t, t.TempDir())
	backend := &cgi.Handler{Path: gittest.Need(t, "git"), Args: []string{"http-backend"}, Root: "/r",
		Env: append(gittest.Env(), "GIT_PROJECT_ROOT="+remote.Path(".git"), "GIT_HTTP_EXPORT_ALL=1")}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); !strings.HasPrefix(password, "Password for") && r.Header.Get("Authorization") != "Bearer token" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		backend.ServeHTTP(w, r)
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	home.Write("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
	url := server.URL + "/r"
	list := func(settings ...string) (args []string) {
		for _, s := range append(settings, "http.sslCAInfo=ca.pem") {
			args = append(args, "-c", s)
		}
		return append(args, "ls-remote", url)
	}

	keelFails(t, home.Dir, "", "certificate", "ls-remote", url)
	keelFails(t, home.Dir, "", "GIT_ASKPASS", list()...)
	keel(t, home.Dir, "", list("http.extraHeader=Authorization: Bearer token")...)
	keel(t, home.Dir, "", list("http."+server.URL+"/.extraHeader=Authorization: Bearer token")...)
	keelFails(t, home.Dir, "", "authentication required", list("http."+server.URL[:len(server.URL)-1]+".extraHeader=Authorization: Bearer token")...)

	for scope, works := range map[string]bool{url: true, url + "/other": false} {
		cmd := keelCommand(t, t.TempDir(), "-c", "http.extraHeader=Authorization: Bearer token", "-c", "http."+scope+".sslCAInfo=~/ca.pem", "ls-remote", url)
		cmd.Env = append(cmd.Env, "HOME="+home.Dir, "USERPROFILE="+home.Dir)
		if got := outcomeOf(t, cmd, ""); got.status == 0 != works || !works && !strings.Contains(got.stderr, "certificate") {
			t.Errorf("with a certificate for %s: %+v", scope, got)
		}
	}
	keel(t, home.Dir, "", "-c", "http.sslCAInfo=absent", "ls-remote", remote.Dir)

	home.Write("askpass", "#!/bin/sh\necho \"${1%% \\'*}\"\n")
	if err := os.Chmod(home.Path("askpass"), 0o755); err != nil {
		t.Fatal(err)
	}
	cmd := keelCommand(t, home.Dir, list()...)
	cmd.Env = append(cmd.Env, "GIT_ASKPASS="+home.Path("askpass"))
	if got := outcomeOf(t, cmd, ""); got.status != 0 {
		t.Errorf("with GIT_ASKPASS: %+v", got)
	}
}

// stallingWriter stops a download halfway until its client is gone.
type stallingWriter struct {
	http.ResponseWriter
	left int
	gone <-chan struct{}
}

func (w *stallingWriter) Write(p []byte) (int, error) {
	if w.left -= len(p); w.left < 0 {
		<-w.gone
	}
	return w.ResponseWriter.Write(p)
}

func TestCloneThroughAProxyResumesAfterAKill(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	work, home := gittest.Init(t), gittest.At(t, t.TempDir())
	work.Commit(map[string]string{"big": string(gittest.Noise(1, size))})
	keel(t, work.Dir, "", "gc")
	repo, err := storage.Open(t.Context(), work.Dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer repo.Close()
	server, ranges := &wire.Server{Repos: wire.Single(repo), Bundles: true}, make(chan string, 10)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !r.URL.IsAbs() {
			t.Errorf("%s was not sent to the proxy", r.URL)
		}
		if rest := r.Header.Get("Range"); rest != "" {
			ranges <- rest
		} else if strings.HasSuffix(r.URL.Path, ".bundle") {
			w = &stallingWriter{w, size / 2, r.Context().Done()}
		}
		server.ServeHTTP(w, r)
	}))
	defer proxy.Close()
	clone := func() *exec.Cmd {
		// No proxy is used for an address that looks like loopback.
		cmd := keelCommand(t, home.Dir, "clone", strings.Replace(proxy.URL, "127.0.0.1", "0.0.0.0", 1)+"/r.git")
		cmd.Env = append(cmd.Env, "HTTP_PROXY="+proxy.URL, "NO_PROXY=", "no_proxy=")
		return cmd
	}
	kept := func() int64 {
		parts, _ := filepath.Glob(home.Path("r.git/gitkeel-clone/*.part"))
		if info, err := os.Stat(strings.Join(parts, "")); err == nil {
			return info.Size()
		}
		return 0
	}

	killed := clone()
	if err := killed.Start(); err != nil {
		t.Fatal(err)
	}
	for start := time.Now(); kept() < size/4 && time.Since(start) < time.Minute; {
		time.Sleep(5 * time.Millisecond)
	}
	_ = killed.Process.Kill()
	_ = killed.Wait()

	want := fmt.Sprintf("bytes=%d-", kept())
	if got := outcomeOf(t, clone(), ""); got.status != 0 || len(ranges) != 1 || <-ranges != want {
		t.Fatalf("the second clone did not ask for just %s: %+v", want, got)
	}
	copied := gittest.At(t, home.Path("r.git"))
	if copied.Fsck(); copied.Refs() != work.Refs() {
		t.Errorf("the clone has %s", copied.Refs())
	}
	if litter, _ := filepath.Glob(copied.Path("objects/*tmp*")); len(litter) > 0 {
		t.Errorf("the killed clone's %v is still there", litter)
	}
}

func TestMeter(t *testing.T) {
	home := gittest.At(t, t.TempDir())
	file, err := os.Create(home.Path("stderr"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	stderr := os.Stderr
	os.Stderr = file
	defer func() { os.Stderr = stderr }()

	m := newMeter(false)
	m.show(storage.Progress{Stage: "unseen", Done: 1, Total: 2})
	for _, text := range []string{"10%\r50", "%\rdone\r\n", "no end"} {
		_, _ = m.Write([]byte(text))
	}
	m.stop()
	if got, _ := os.ReadFile(file.Name()); string(got) != "remote: done\nremote: no end\n" {
		t.Errorf("printed %q", got)
	}
}
