package wire_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/wire"
)

func TestMain(m *testing.M) {
	// Closing any httptest.Server closes the default transport's idle connections,
	// which can break another test's reply. This hides the method.
	http.DefaultTransport = struct{ http.RoundTripper }{http.DefaultTransport}
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("net/http.(*persistConn).readLoop"), goleak.IgnoreAnyFunction("net/http.(*persistConn).writeLoop"))
}

// served is a server, over HTTP and git://, of a root that holds r.git.
type served struct {
	t      *testing.T
	root   string
	work   *gittest.Repo // What r.git was cloned from.
	bare   *gittest.Repo // r.git.
	dir    *wire.Dir
	base   string
	url    string // Of r.git.
	gitURL string

	mu      sync.Mutex
	records []wire.Record
}

func servedAllow(context.Context, *wire.Request) error { return nil }

// newServed starts server, which by default admits everyone, on a new history.
func newServed(t *testing.T, server *wire.Server, opts *wire.DirOptions, initFlags ...string) *served {
	t.Helper()
	s := &served{t: t, root: t.TempDir()}
	s.work, s.bare = historyAndBare(t, filepath.Join(s.root, "r.git"), initFlags...)

	var err error
	if s.dir, err = wire.OpenDir(t.Context(), s.root, opts); err != nil {
		t.Fatal(err)
	}
	if server == nil {
		server = new(wire.Server)
	}
	if server.Authorize == nil {
		server.Authorize = servedAllow
	}
	server.Repos, server.Create = s.dir, s.dir.Create
	server.Record = func(_ context.Context, r wire.Record) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.records = append(s.records, r)
	}
	mux := http.NewServeMux()
	mux.Handle("/git/", http.StripPrefix("/git", server))
	web := httptest.NewServer(mux)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- server.ServeDaemon(t.Context(), l) }()
	t.Cleanup(func() {
		web.Close()
		if err := <-done; err != nil {
			t.Error(err)
		}
		if err := s.dir.Close(); err != nil {
			t.Error(err)
		}
	})
	s.base = web.URL + "/git"
	s.url, s.gitURL = s.base+"/r.git", "git://"+l.Addr().String()+"/r.git"
	return s
}

// config sets keys of r.git, given as "key=value".
func (s *served) config(settings ...string) {
	s.t.Helper()
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		s.bare.Git("config", "--add", key, value)
	}
}

// await returns the records that match, once there are at least n.
func (s *served) await(n int, match func(wire.Record) bool) []wire.Record {
	s.t.Helper()
	for start := time.Now(); ; time.Sleep(2 * time.Millisecond) {
		var found []wire.Record
		s.mu.Lock()
		for _, r := range s.records {
			if match(r) {
				found = append(found, r)
			}
		}
		s.mu.Unlock()
		if len(found) >= n {
			return found
		} else if time.Since(start) > time.Minute {
			s.t.Fatalf("got %d records, want %d", len(found), n)
		}
	}
}

// post sends a request in version 2 to r.git.
func (s *served) post(service, body string) string {
	s.t.Helper()
	_, reply := servedDo(s.t, "POST", s.url+"/git-"+service, body,
		"Content-Type", "application/x-git-"+service+"-request", "Git-Protocol", "version=2")
	return reply
}

// stock returns what git's own upload-pack answers to a stateless request.
func (s *served) stock(version, body string) string {
	s.t.Helper()
	cmd := s.bare.Command("upload-pack", "--stateless-rpc", ".")
	cmd.Env, cmd.Stdin = append(cmd.Env, "GIT_PROTOCOL=version="+version), strings.NewReader(body)
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatal(err)
	}
	return string(out)
}

func (s *served) rev(name string) string { return s.bare.Git("rev-parse", name) }

// put makes a file in the root.
func (s *served) put(name, content string) { gittest.At(s.t, s.root).Write(name, content) }

func (s *served) exists(name string) bool {
	_, err := os.Lstat(filepath.Join(s.root, name))
	return err == nil
}

func servedDo(t *testing.T, method, url, body string, headers ...string) (status int, reply string) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(data)
}

// servedPackets frames lines; "0000" and "0001" stand for themselves.
func servedPackets(lines ...string) string {
	var b strings.Builder
	for _, line := range lines {
		if line != "0000" && line != "0001" {
			line = fmt.Sprintf("%04x%s\n", len(line)+5, line)
		}
		b.WriteString(line)
	}
	return b.String()
}

func servedCommand(name string, args ...string) string {
	return servedPackets("command="+name, "0001") + servedPackets(args...) + "0000"
}

// servedRun runs git and returns all that it printed, and whether it succeeded.
func servedRun(r *gittest.Repo, args ...string) (string, bool) {
	out, err := r.Command(args...).CombinedOutput()
	return string(bytes.ToValidUTF8(out, nil)), err == nil
}

func servedFails(t *testing.T, r *gittest.Repo, saying string, args ...string) {
	t.Helper()
	if out, ok := servedRun(r, args...); ok || !strings.Contains(out, saying) {
		t.Errorf("git %s: succeeded is %v, want a failure with %q:\n%s", strings.Join(args, " "), ok, saying, out)
	}
}

func servedContains(t *testing.T, got string, want ...string) {
	t.Helper()
	for _, w := range want {
		if !strings.Contains(got, w) {
			t.Errorf("no %q in %.1000q", w, got)
		}
	}
}

// servedSame checks that two repositories have the same refs, objects and boundary.
func servedSame(t *testing.T, got, want *gittest.Repo) {
	t.Helper()
	describe := func(r *gittest.Repo) string {
		return r.Git("log", "--all", "--format=%H %P %D") + "\n" + strings.Join(r.Objects(), "\n")
	}
	if a, b := describe(got), describe(want); a != b {
		t.Errorf("the repositories differ:\n%s\n\nwant\n%s", a, b)
	}
}
