package main

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a running forge whose token is "secret".
type site struct {
	t     *testing.T
	repos *store
	url   string
	owner string // The url, with the token.
	stop  func()
}

func start(t *testing.T, dir string, private bool) *site {
	repos, err := openStore(t.Context(), dir)
	must(t, err)
	web := httptest.NewServer(newForge(repos, access{"secret", private}))
	stop := sync.OnceFunc(func() {
		web.Close()
		must(t, repos.Close())
	})
	t.Cleanup(stop)
	return &site{t, repos, web.URL, strings.Replace(web.URL, "//", "//me:secret@", 1), stop}
}

func (s *site) get(url string, status int) []byte {
	s.t.Helper()
	resp, err := http.Get(url)
	must(s.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if must(s.t, err); resp.StatusCode != status {
		s.t.Errorf("%s: status %d, want %d", url, resp.StatusCode, status)
	}
	return body
}

func refused(t *testing.T, git *gittest.Repo, saying string, args ...string) {
	t.Helper()
	if _, err := git.Try(nil, args...); err == nil || !strings.Contains(err.Error(), saying) {
		t.Errorf("git %q: got %v, want %q", args, err, saying)
	}
}

func TestPushRules(t *testing.T) {
	s, work := start(t, t.TempDir(), false), gittest.History(t)
	refused(t, work, "Username", "push", s.url+"/app.git", "main")
	refused(t, work, "Authentication failed", "push", strings.Replace(s.owner, "secret", "wrong", 1)+"/app.git", "main")
	refused(t, work, "name must match", "push", s.owner+"/App.git", "main")
	s.get(s.url+"/app", http.StatusNotFound)

	work.Git("-c", "http.extraHeader=Authorization: Bearer secret", "push", "-q", s.url+"/app.git", "main", "main:refs/heads/topic")
	refused(t, work, "cannot be rewritten", "push", s.owner+"/app.git", "+side:main")
	refused(t, work, "delet", "push", s.owner+"/app.git", ":main")
	work.Git("push", "-q", s.owner+"/app.git", "+side:topic")
	clone := gittest.Clone(t, s.url+"/app.git")
	if got, want := clone.Git("rev-parse", "HEAD", "origin/topic"), work.Git("rev-parse", "main", "side"); got != want {
		t.Errorf("cloned %s, want %s", got, want)
	}
}

func TestPrivateForgeShowsNothing(t *testing.T) {
	s, work := start(t, t.TempDir(), true), gittest.Init(t)
	work.Commit(map[string]string{"a": "a"})
	work.Git("push", "-q", s.owner+"/app.git", "main")
	for _, path := range []string{"/", "/app", "/app.git", "/app/raw/a", "/app/archive/", "/app.git/info/refs?service=git-upload-pack"} {
		s.get(s.url+path, http.StatusUnauthorized)
		s.get(s.owner+path, http.StatusOK)
	}
}

func TestLargeFilesOutliveGCAndRestart(t *testing.T) {
	dir, work, big := t.TempDir(), gittest.Init(t), gittest.Noise(1, 1<<20)
	s := start(t, dir, false)
	work.Commit(map[string]string{"big": string(big)})
	work.Git("push", "-q", s.owner+"/app.git", "main")
	gittest.At(t, dir).Git("config", "--file", "app.git/config", "gc.autoPackLimit", "2")
	for i := range 4 {
		work.Commit(map[string]string{"n": fmt.Sprint(i)})
		work.Git("push", "-q", s.owner+"/app.git", "main")
	}
	s.stop()
	packs, err := filepath.Glob(filepath.Join(dir, "app.git/objects/pack/*.pack"))
	if must(t, err); len(packs) == 0 || len(packs) > 3 {
		t.Errorf("five pushes left %d packs", len(packs))
	}
	for _, pack := range packs {
		if info, err := os.Stat(pack); err != nil || info.Size() > 1<<19 {
			t.Errorf("%s holds the large file: %v", pack, err)
		}
	}

	s = start(t, dir, false)
	gittest.Clone(t, s.url+"/app.git").Fsck()
	if !bytes.Equal(s.get(s.url+"/app/raw/big", http.StatusOK), big) {
		t.Error("the raw file differs")
	}
	zipped := s.get(s.url+"/app/archive/?format=zip", http.StatusOK)
	files, err := zip.NewReader(bytes.NewReader(zipped), int64(len(zipped)))
	must(t, err)
	if got, err := fs.ReadFile(files, "app-"+work.Git("rev-parse", "--short=7", "HEAD")+"/big"); !bytes.Equal(got, big) {
		t.Errorf("the archived file differs: %v", err)
	}
}

func TestBadAddresses(t *testing.T) {
	s, work := start(t, t.TempDir(), false), gittest.Init(t)
	work.Commit(map[string]string{"dir/a": "a"})
	work.Git("push", "-q", s.owner+"/app.git", "main")
	for _, path := range []string{"/nope", "/refs.db", "/..%2fapp", "/app/tree/nope", "/app/tree/%2e%2e/config", "/app/tree/%2fdir", "/app/raw/dir", "/app/raw/",
		"/app?rev=nope", "/app?rev=main:dir", "/app?rev=main~9", "/app?rev=main@{1}", "/app?rev=:/x", "/app?rev=main:dir/a^{tree}", "/app?rev=main^{blob}",
		"/app?rev=%00", "/app/commit/?rev=" + strings.Repeat("1", 40), "/app/commit/?rev=" + strings.Repeat("0", 40)} {
		s.get(s.url+path, http.StatusNotFound)
	}

	work.Git("tag", "v1")
	work.Git("push", "-q", s.owner+"/tags.git", "v1")
	if !bytes.Contains(s.get(s.url+"/tags/archive/", http.StatusOK), []byte("Nothing on main yet")) {
		t.Error("an unborn branch has no page")
	}
}

func TestInChromium(t *testing.T) {
	gittest.Heavy(t)
	const (
		script = `<script>document.documentElement.setAttribute("ran", "yes")</script>`
		html   = `<html></pre><b id="injected">` + script
		svg    = `<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7">` + script + `</svg>`
		dir    = `a b#c?d%2Fe&amp;`
		name   = `"><img id=injected src=x>'{{.}}.html`
		branch = `<b>&x=#"%`
	)
	b, s, work := startBrowser(t), start(t, t.TempDir(), false), gittest.History(t)
	work.Commit(map[string]string{".gitattributes": "*.svg odb=media\n", dir + "/" + name: html, "logo.svg": svg})
	work.Git("commit", "-q", "--amend", "-m", html, "--author", `"A&amp;B" x <me@example.com>`)
	work.Git("push", "-q", s.owner+"/app.git", "main", "main:refs/heads/"+branch)
	const probe = `document.documentElement.hasAttribute("ran") || !!document.getElementById("injected")`
	inert := func() {
		t.Helper()
		if b.eval(probe) != "false" {
			t.Errorf("a file or a name took effect at %s", b.eval("location"))
		}
	}

	// Served carelessly, both files do run.
	careless := httptest.NewServer(http.FileServer(http.Dir(work.Dir)))
	defer careless.Close()
	work.Write("page.html", html)
	for _, path := range []string{"/page.html", "/logo.svg"} {
		if b.open(careless.URL + path); b.eval(probe) != "true" {
			t.Fatalf("the probe missed %s", path)
		}
	}

	b.open(s.url)
	b.shows(".rows p", html)
	b.click("app")
	b.shows(".bar a", html)
	b.shows(".bar b", work.Git("log", "-1", "--format=%an"))
	b.shows("td:has(.badge) a", "logo.svg")
	if inert(); b.eval(`getComputedStyle(document.body).margin`) != "0px" {
		t.Error("the style sheet is not in use")
	}

	b.click(branch)
	b.click(dir)
	b.click(name)
	b.shows("summary", branch)
	b.shows("pre", html+"\n")
	inert()
	b.click("Raw")
	b.shows("body", html)
	inert()

	b.open(s.url + "/app/tree/logo.svg")
	b.shows(".badge", "external")
	if inert(); b.eval("document.images[0].naturalWidth") != "7" {
		t.Error("the image has no preview")
	}
	b.click("Raw")
	inert()

	b.open(s.url + "/app")
	b.click("History")
	b.click("Older")
	b.shows(".rows code", work.Git("log", "-1", "--skip=30", "--format=%H")[:7])
	b.open(s.url + "/app/log/logo.svg")
	b.click(html)
	b.shows("h1", html)
	b.click(dir + "/" + name)
	b.shows(".bar b", name)
	inert()
}
