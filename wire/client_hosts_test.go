package wire_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// host is a remote for the client's tests: a work tree that makes history, and
// its bare copy behind git-http-backend.
type host struct {
	work, bare *gittest.Repo
	url        string

	mu       sync.Mutex
	requests []string // The body of each POST, unzipped.
	wrap     func(w http.ResponseWriter, r *http.Request, backend http.Handler)
}

func newHost(t *testing.T, initFlags ...string) *host {
	t.Helper()
	h := new(host)
	h.work, h.bare = historyAndBare(t, t.TempDir(), initFlags...)
	h.serve(t, httpBackend(t, h.bare))
	return h
}

func httpBackend(t *testing.T, repo *gittest.Repo) http.Handler {
	return &cgi.Handler{
		Path: gittest.Need(t, "git"), Args: []string{"http-backend"}, Root: "/r.git", Stderr: io.Discard,
		Env: append(gittest.Env(), "GIT_PROJECT_ROOT="+repo.Dir, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=test"),
	}
}

// serve gives the host a new address, with backend behind it.
func (h *host) serve(t *testing.T, backend http.Handler) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		if unzipped, err := gzip.NewReader(bytes.NewReader(body)); err == nil {
			body, _ = io.ReadAll(unzipped)
		}
		h.mu.Lock()
		if r.Method == http.MethodPost {
			h.requests = append(h.requests, string(body))
		}
		wrap := h.wrap
		h.mu.Unlock()
		if wrap != nil {
			wrap(w, r, backend)
		} else {
			backend.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	h.url = server.URL + "/r.git"
}

// serveOurs puts a wire.Server in the place of git.
func (h *host) serveOurs(t *testing.T, opts *storage.Options) *storage.Repository {
	repo := clientOpen(t, h.bare, opts)
	h.serve(t, &wire.Server{Repos: wire.Single(repo), Authorize: func(context.Context, *wire.Request) error { return nil }})
	return repo
}

func (h *host) intercept(wrap func(w http.ResponseWriter, r *http.Request, backend http.Handler)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.wrap = wrap
}

// rewrite passes each of the backend's replies through edit.
func (h *host) rewrite(edit func(r *http.Request, reply []byte) []byte) {
	h.intercept(func(w http.ResponseWriter, r *http.Request, backend http.Handler) {
		recorded := httptest.NewRecorder()
		backend.ServeHTTP(recorded, r)
		w.Header().Set("Content-Type", recorded.Header().Get("Content-Type"))
		w.WriteHeader(recorded.Code)
		_, _ = w.Write(edit(r, recorded.Body.Bytes()))
	})
}

// posts returns and forgets the requests so far that contain text.
func (h *host) posts(text string) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	posts := slices.DeleteFunc(h.requests, func(r string) bool { return !strings.Contains(r, text) })
	h.requests = nil
	return posts
}

// advance adds a commit to main.
func (h *host) advance(name, content string) string {
	id := h.work.Commit(map[string]string{name: content})
	h.work.Git("push", "-q", h.bare.Dir, "main")
	return id
}

// inetd runs a command for each connection to a port on loopback, and returns the address.
func inetd(t *testing.T, command func() *exec.Cmd) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			socket, err := conn.(*net.TCPConn).File()
			conn.Close()
			if err != nil {
				continue
			}
			cmd := command()
			cmd.Stdin, cmd.Stdout = socket, socket
			if err := cmd.Start(); err == nil {
				running.Go(func() { _ = cmd.Wait() })
			}
			socket.Close()
		}
	})
	t.Cleanup(func() {
		l.Close()
		running.Wait()
	})
	return l.Addr().String()
}

func gitDaemonURL(t *testing.T, repo *gittest.Repo) string {
	return "git://" + inetd(t, func() *exec.Cmd {
		return repo.Command("daemon", "--inetd", "--export-all", "--enable=receive-pack", "--informative-errors", "--log-destination=none")
	}) + filepath.ToSlash(repo.Dir)
}

func clientOpen(t *testing.T, r *gittest.Repo, opts *storage.Options) *storage.Repository {
	t.Helper()
	repo, err := storage.Open(t.Context(), r.Dir, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { repo.Close() })
	return repo
}

// clientClone returns a clone, and git's view of it.
func clientClone(t *testing.T, url string, opts *wire.CloneOptions) (*storage.Repository, *gittest.Repo) {
	t.Helper()
	return clientCloneInto(t, url, filepath.Join(t.TempDir(), "c.git"), opts)
}

func clientCloneInto(t *testing.T, url, dir string, opts *wire.CloneOptions) (*storage.Repository, *gittest.Repo) {
	t.Helper()
	repo, err := wire.Clone(t.Context(), url, dir, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { repo.Close() })
	if _, err := os.Stat(filepath.Join(dir, "gitkeel-clone")); err == nil {
		t.Error("a finished clone still has its downloads")
	}
	return repo, gittest.At(t, dir)
}

// cloneFails returns the error of a clone that must fail and leave nothing.
func cloneFails(t *testing.T, url string, opts *wire.CloneOptions, saying string) error {
	t.Helper()
	parent := t.TempDir()
	repo, err := wire.Clone(t.Context(), url, filepath.Join(parent, "new", "c.git"), opts)
	if err == nil {
		repo.Close()
		t.Fatalf("the clone worked; want an error saying %q", saying)
	}
	if !strings.Contains(err.Error(), saying) {
		t.Errorf("got %q, want an error saying %q", err, saying)
	}
	if left, _ := os.ReadDir(parent); len(left) > 0 {
		t.Errorf("the failed clone left %v", left)
	}
	return err
}

func clientFetch(t *testing.T, repo *storage.Repository, opts *wire.FetchOptions) []wire.RefResult {
	t.Helper()
	results, err := wire.Fetch(t.Context(), repo, "", opts)
	if err != nil {
		t.Fatal(err)
	}
	return results
}

func isCopy(t *testing.T, copied, source *gittest.Repo) {
	t.Helper()
	gitAgrees(t, copied, source, "for-each-ref", "refs/heads", "refs/tags")
	copied.Fsck()
}

func gitAgrees(t *testing.T, ours, theirs *gittest.Repo, args ...string) {
	t.Helper()
	if got, want := ours.Git(args...), theirs.Git(args...); got != want {
		t.Errorf("git %v:\n%s\nwant:\n%s", args, got, want)
	}
}

func gitSays(t *testing.T, r *gittest.Repo, want string, args ...string) {
	t.Helper()
	if got := r.Git(args...); got != want {
		t.Errorf("git %v:\n%s\nwant:\n%s", args, got, want)
	}
}

func idOfRev(r *gittest.Repo, rev string) object.ID {
	id, _ := object.ParseID(r.Git("rev-parse", rev))
	return id
}

func resultFor(t *testing.T, results []wire.RefResult, name string) wire.RefResult {
	t.Helper()
	i := slices.IndexFunc(results, func(r wire.RefResult) bool { return r.Name == name })
	if i < 0 {
		t.Fatalf("no result for %s in %v", name, results)
	}
	return results[i]
}

// framed joins lines as packets. "0000" and "0001" stay markers.
func framed(lines ...string) []byte {
	var b []byte
	for _, line := range lines {
		if line == "0000" || line == "0001" {
			b = append(b, line...)
		} else {
			b = fmt.Appendf(b, "%04x%s", len(line)+4, line)
		}
	}
	return b
}

// eachVersion runs a test in protocol versions 2 and 0.
func eachVersion(t *testing.T, test func(t *testing.T, how wire.ConnectOptions)) {
	t.Parallel()
	for name, v0 := range map[string]bool{"v2": false, "v0": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, wire.ConnectOptions{ProtocolV0: v0})
		})
	}
}

func askFor(answer wire.Credentials) func(context.Context, string) (wire.Credentials, error) {
	return func(context.Context, string) (wire.Credentials, error) { return answer, nil }
}
