package wire_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// cdn adds files and the bundle-uri command to a host, behind a link that can break.
type cdn struct {
	sync.Mutex
	files   map[string][]byte
	list    []string
	got     []string // The files that were requested.
	sent    int      // Bytes of files.
	breakAt int      // If set, nothing works once that many are sent.
	onBreak func()
	expired string // If set, a request with this query is dropped.
}

func newCDN(h *host) *cdn {
	c := &cdn{files: map[string][]byte{}}
	h.intercept(func(w http.ResponseWriter, r *http.Request, backend http.Handler) {
		c.Lock()
		defer c.Unlock()
		if c.breakAt > 0 && c.sent >= c.breakAt || c.expired != "" && r.URL.RawQuery == c.expired {
			panic(http.ErrAbortHandler)
		}
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		reply, isFile := httptest.NewRecorder(), strings.Contains(r.URL.Path, "/cdn/")
		switch file, ok := c.files[path.Base(r.URL.Path)]; {
		case isFile && ok:
			reply.Header().Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256(file)))
			http.ServeContent(reply, r, "", time.Time{}, bytes.NewReader(file))
		case bytes.Contains(body, []byte("command=bundle-uri")):
			_, _ = reply.Write(framed(append(c.list, "0000")...))
		default:
			backend.ServeHTTP(reply, r)
		}
		out := reply.Body.Bytes()
		if version := framed("version 2\n"); r.Method == http.MethodGet && !isFile {
			out = bytes.Replace(out, version, framed("version 2\n", "bundle-uri\n"), 1)
		}
		if isFile {
			if c.breakAt > 0 {
				out = out[:min(len(out), c.breakAt-c.sent)]
			}
			c.got, c.sent = append(c.got, path.Base(r.URL.Path)), c.sent+len(out)
		}
		for name, values := range reply.Header() {
			w.Header()[name] = values
		}
		w.WriteHeader(reply.Code)
		_, _ = w.Write(out)
		if c.sent == c.breakAt && c.onBreak != nil {
			w.(http.Flusher).Flush()
			c.onBreak()
		}
	})
	return c
}

// offer starts a new experiment with a list of "ID.KEY=VALUE".
func (c *cdn) offer(settings ...string) {
	c.Lock()
	defer c.Unlock()
	c.list, c.got, c.sent, c.breakAt = nil, nil, 0, 0
	for _, s := range append([]string{"version=1", "mode=all"}, settings...) {
		c.list = append(c.list, "bundle."+s+"\n")
	}
}

func (c *cdn) change(edit func()) {
	c.Lock()
	defer c.Unlock()
	edit()
}

func bundleOf(r *gittest.Repo, revs ...string) []byte {
	return r.Pipe(nil, append([]string{"bundle", "create", "-q", "-"}, revs...)...)
}

func TestClientBundleURI(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	c := newCDN(h)
	all := bundleOf(h.bare, "--all")
	header, _, _ := bytes.Cut(all, []byte("PACK"))
	local := filepath.Join(t.TempDir(), "local")
	h.bare.Git("bundle", "create", "-q", local, "--all")
	c.files = map[string][]byte{
		"all": all, "old": bundleOf(h.bare, "side"), "new": bundleOf(h.bare, "--all", "^side"),
		"hollow": append(slices.Clip(header), h.bare.Pipe([]byte(h.bare.Git("rev-parse", "main")+"\n"), "pack-objects", "-q", "--stdout")...),
		"cut":    all[:len(all)/2], "page": []byte("<html>"),
		"list": []byte("[bundle]\nversion=1\nmode=all\n[bundle \"a\"]\nuri=all\n"),
		"loop": []byte("[bundle]\nversion=1\nmode=all\n[bundle \"a\"]\nuri=loop\n"),
	}
	elsewhere := strings.Replace(h.url, "127.0.0.1", "localhost", 1) + "/cdn/all"
	for name, test := range map[string]struct {
		list, config []string
		got          string
		fetches      bool
	}{
		"whole":         {list: []string{"a.uri=cdn/all"}, got: "all"},
		"start":         {list: []string{"a.uri=/r.git/cdn/old"}, got: "old", fetches: true},
		"prerequisites": {list: []string{"a.uri=cdn/new", "b.uri=cdn/old"}, got: "new old new"},
		"any":           {list: []string{"mode=any", "a.uri=cdn/absent", "b.uri=cdn/all", "c.uri=cdn/old"}, got: "absent all"},
		"tokens":        {list: []string{"heuristic=creationToken", "a.uri=cdn/old", "a.creationToken=1", "b.uri=cdn/all", "b.creationToken=2"}, got: "all"},
		"nested":        {list: []string{"a.uri=cdn/list"}, got: "list all"},
		"endless":       {list: []string{"a.uri=cdn/loop"}, got: "loop loop loop loop", fetches: true},
		"broken":        {list: []string{"a.uri=cdn/hollow", "b.uri=cdn/cut", "c.uri=cdn/page"}, got: "hollow cut page", fetches: true},
		"version":       {list: []string{"version=2", "a.uri=cdn/all"}, fetches: true},
		"local file":    {list: []string{"a.uri=file://" + local, "b.uri=file://127.0.0.1" + local}, config: []string{"transfer.bundleURI=true"}, fetches: true},
		"other host":    {list: []string{"a.uri=" + elsewhere}, fetches: true},
		"allowed":       {list: []string{"a.uri=" + elsewhere}, config: []string{"transfer.bundleURI=true"}, got: "all"},
		"forbidden":     {list: []string{"a.uri=cdn/all"}, config: []string{"transfer.bundleURI=false"}, fetches: true},
	} {
		t.Run(name, func(t *testing.T) {
			c.offer(test.list...)
			_, clone := clientClone(t, h.url, &wire.CloneOptions{Config: test.config})
			isCopy(t, clone, h.bare)
			fetches := h.posts("command=fetch")
			c.change(func() {
				if got := strings.Join(c.got, " "); got != test.got || len(fetches) > 0 != test.fetches {
					t.Errorf("downloaded %q and fetched %d times", got, len(fetches))
				}
			})
			if name == "start" && !strings.Contains(fetches[0], "have "+h.bare.Git("rev-parse", "side")) {
				t.Errorf("the bundle's tip was not offered: %s", fetches[0])
			}
		})
	}
}

func TestClientCloneResumes(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	c := newCDN(h)
	h.advance("big", string(gittest.Noise(3, 400_000)))
	c.files["all"] = bundleOf(h.bare, "--all")
	size := len(c.files["all"])
	interrupted := func() string {
		c.offer("a.uri=cdn/all")
		c.change(func() { c.breakAt = size / 2 })
		dir := filepath.Join(t.TempDir(), "c.git")
		if _, err := wire.Clone(t.Context(), h.url, dir, nil); err == nil {
			t.Fatal("the clone got through a broken link")
		}
		if left, _ := os.ReadDir(dir); len(left) != 1 || left[0].Name() != "gitkeel-clone" {
			t.Errorf("the failed clone left %v", left)
		}
		c.change(func() { c.breakAt, c.sent = 0, 0 })
		return dir
	}
	finish := func(what, dir string, most int) {
		t.Helper()
		h.posts("")
		_, clone := clientCloneInto(t, h.url, dir, nil)
		isCopy(t, clone, h.bare)
		c.change(func() {
			if c.sent > most || len(h.posts("command=fetch")) > 0 != (what == "damaged") {
				t.Errorf("%s: %d of %d bytes were sent, or the bundle was not used", what, c.sent, size)
			}
		})
	}
	finish("resumed", interrupted(), size-size/2)

	dir := interrupted()
	parts, _ := filepath.Glob(filepath.Join(dir, "gitkeel-clone", "*.part"))
	if err := os.WriteFile(parts[0], append(c.files["all"][:size/4:size/4], 0, 0, 0, 0), 0o666); err != nil {
		t.Fatal(err)
	}
	finish("damaged", dir, size)

	// A copy taken while the clone waits is what kill -9 would leave.
	running, killed := filepath.Join(t.TempDir(), "c.git"), filepath.Join(t.TempDir(), "c.git")
	ctx, cancel := context.WithCancel(t.Context())
	c.offer("a.uri=cdn/all")
	c.change(func() {
		c.breakAt, c.onBreak = size/2, func() {
			defer cancel()
			for arrived := false; !arrived; time.Sleep(time.Millisecond) {
				parts, _ := filepath.Glob(filepath.Join(running, "gitkeel-clone", "*.part"))
				info, err := os.Stat(strings.Join(parts, ""))
				arrived = err == nil && info.Size() == int64(size/2)
			}
			if _, err := wire.Clone(ctx, h.url, running, nil); err == nil || !strings.Contains(err.Error(), "another clone") {
				t.Errorf("a second clone into the same place gave %v", err)
			}
			if err := os.CopyFS(killed, os.DirFS(running)); err != nil {
				t.Error(err)
			}
		}
	})
	if _, err := wire.Clone(ctx, h.url, running, nil); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	c.change(func() { c.breakAt, c.sent, c.onBreak = 0, 0, nil })
	if _, err := wire.Clone(t.Context(), h.url, killed, &wire.CloneOptions{Mirror: true}); !errors.Is(err, fs.ErrExist) {
		t.Errorf("another clone took over an unfinished one: %v", err)
	}
	gittest.At(t, killed).Git("symbolic-ref", "HEAD", "refs/heads/since-renamed")
	finish("killed", killed, size-size/2)
	gitSays(t, gittest.At(t, killed), "refs/heads/main", "symbolic-ref", "HEAD")

	dir = interrupted()
	h.advance("new", "x")
	c.change(func() { c.files["all"] = bundleOf(h.bare, "--all") })
	finish("changed", dir, len(c.files["all"]))
}

func TestClientPackfileURIs(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	c := newCDN(h)
	h.bare.Git("config", "uploadpack.allowSidebandAll", "true")
	var names, uris []string
	for i := range 3 {
		h.advance("big", string(gittest.Noise(byte(i), 50_000)))
		blob := h.bare.Git("rev-parse", "main:big")
		pack := h.bare.Pipe([]byte(blob+"\n"), "pack-objects", "-q", "--stdout")
		name := fmt.Sprintf("%x", pack[len(pack)-20:])
		c.change(func() { c.files[name] = pack })
		names, uris = append(names, name), append(uris, blob+" "+name+" "+h.url+"/cdn/"+name)
	}
	sign := func(query string) {
		for _, uri := range uris {
			h.bare.Git("config", "--add", "uploadpack.blobPackfileUri", uri+"?"+query)
		}
	}
	sign("signature=private")
	if clientClone(t, h.url, nil); len(h.posts("packfile-uris")) > 0 {
		t.Error("asked for URIs by default")
	}

	opts, dir := &wire.CloneOptions{Config: []string{"fetch.uriProtocols=https,http"}}, filepath.Join(t.TempDir(), "c.git")
	c.change(func() { c.breakAt = 75_000 })
	if _, err := wire.Clone(t.Context(), h.url, dir, opts); err == nil || strings.Contains(err.Error(), "private") {
		t.Fatalf("a broken link gave %v", err)
	}
	kept := 0
	parts, _ := filepath.Glob(filepath.Join(dir, "gitkeel-clone", "*.part"))
	for _, part := range parts {
		content, _ := os.ReadFile(part)
		kept += len(content)
	}
	// A request of the failed clone may yet arrive, and must not be counted.
	c.change(func() { c.expired = "signature=private" })
	h.bare.Git("config", "--unset-all", "uploadpack.blobPackfileUri")
	sign("signature=fresh")
	c.offer()
	_, clone := clientCloneInto(t, h.url, dir, opts)
	isCopy(t, clone, h.bare)
	c.change(func() {
		if c.sent > 151_000-kept {
			t.Errorf("sent %d bytes, although %d were kept", c.sent, kept)
		}
	})
	if keeps, _ := filepath.Glob(clone.Path("objects/pack/*.keep")); len(keeps) > 0 {
		t.Errorf("left %v", keeps)
	}

	c.change(func() { c.files[names[0]] = c.files[names[1]] })
	if _, err := wire.Clone(t.Context(), h.url, t.TempDir(), opts); err == nil || !strings.Contains(err.Error(), "promised "+names[0]) {
		t.Errorf("a swapped pack gave %v", err)
	}

	h.rewrite(func(_ *http.Request, reply []byte) []byte {
		return bytes.ReplaceAll(reply, []byte(" http://"), []byte(" file://"))
	})
	_ = cloneFails(t, h.url, opts, "fetch.uriProtocols does not allow")
}

func TestClientInitialRefspec(t *testing.T) {
	t.Parallel()
	gittest.Need(t, "sh")
	h := newHost(t)
	files := gittest.At(t, t.TempDir())
	h.bare.Git("update-ref", "refs/odbs/magic/bundle", h.bare.Literally("blob", files.Path("all.bundle")))
	files.Write("helper", `[ "$1" = init ] || exit 0
echo init >>"$0.log"
git bundle unbundle "$(git cat-file blob refs/odbs/magic/bundle)" >/dev/null
`)
	opts := &wire.CloneOptions{
		Storage:         storage.Options{RunHelpers: true},
		Config:          []string{"odb.magic.scriptCommand=sh " + files.Path("helper")},
		InitialRefspecs: []string{"refs/odbs/magic/*:refs/odbs/magic/*"},
	}
	_ = cloneFails(t, h.url, opts, "magic")

	h.bare.Git("bundle", "create", "-q", files.Path("all.bundle"), "--branches", "--tags")
	files.Write("helper.log", "")
	h.posts("")
	_, clone := clientClone(t, h.url, opts)
	isCopy(t, clone, h.bare)
	log, _ := os.ReadFile(files.Path("helper.log"))
	if fetches := h.posts("command=fetch"); len(fetches) != 1 || string(log) != "init\n" {
		t.Errorf("the helper got %q, and the remote %q", log, fetches)
	}

	manual := gittest.Init(t)
	manual.Git("remote", "add", "origin", h.url)
	repo := clientOpen(t, manual, &opts.Storage)
	clientFetch(t, repo, &wire.FetchOptions{Refspecs: opts.InitialRefspecs})
	manual.Git("config", "odb.magic.scriptCommand", "sh "+files.Path("helper"))
	if clientFetch(t, repo, nil); len(h.posts("command=fetch")) != 1 {
		t.Error("what the helper brought was fetched again")
	}
	gitSays(t, manual, h.bare.Git("rev-parse", "main"), "rev-parse", "origin/main")
}

func TestClientCloneIntoSuppliedStoresCanBeRetried(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	opts := &wire.CloneOptions{
		Storage:         storage.Options{Refs: refs.NewMemory(), Packs: pack.NewMemory()},
		InitialRefspecs: []string{"side:refs/first/side"}, Config: []string{"odb.m.scriptCommand=false"},
	}
	dir := filepath.Join(t.TempDir(), "c.git")
	_, err := wire.Clone(t.Context(), h.url, dir, opts)
	errtest.Says(t, err, "odb m")
	opts.Config = nil
	repo, err := wire.Clone(t.Context(), h.url, dir, opts)
	if err != nil {
		t.Fatal(err)
	}
	defer repo.Close()
	if id, err := repo.Resolve(t.Context(), "main"); id != idOfRev(h.bare, "main") {
		t.Errorf("main is %v, %v", id, err)
	}
}
