package wire_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/wire"
)

func TestServerExplainsBadRequests(t *testing.T) {
	t.Parallel()
	s := newServed(t, &wire.Server{Limits: wire.Limits{Wants: 2, Haves: 2, Prefixes: 2, Commands: 2, RequestBytes: 1000, PushBytes: 100}}, nil)
	main, absent := s.rev("main"), strings.Repeat("a", 40)
	thrice := func(line string) []string { return slices.Repeat([]string{line}, 3) }
	for request, saying := range map[string]string{
		"zzzz":                           "malformed packet",
		"0040short":                      "the request ends early",
		servedCommand("dance"):           `unknown command "dance"`,
		servedPackets("agent=x", "0000"): "no command requested",
		servedPackets("command=fetch", "magic", "0000"):                  `unknown capability "magic"`,
		servedPackets("command=ls-refs", "object-format=sha256", "0000"): "mismatched object format",
		servedCommand("fetch", "want nothing"):                           `"nothing" is not a sha1 object id`,
		servedCommand("fetch", "want "+absent):                           "upload-pack: not our ref " + absent,
		servedCommand("fetch", "deepen -1"):                              "invalid depth",
		servedCommand("fetch", "deepen 1", "deepen-not x"):               "deepen and deepen-since",
		servedCommand("fetch", "want "+main, "filter odd"):               "invalid filter",
		servedCommand("fetch", thrice("want "+main)...):                  "the request is over the limit Wants (2)",
		servedCommand("fetch", thrice("have "+main)...):                  "the request is over the limit Haves (2)",
		servedCommand("ls-refs", thrice("ref-prefix a")...):              "the request is over the limit Prefixes (2)",
	} {
		servedContains(t, s.post("upload-pack", request), "ERR "+saying)
	}
	servedContains(t, s.post("receive-pack", servedPackets(thrice(main+" "+main+" refs/heads/main")...)), "limit Commands (2)")
	s.work.Commit(map[string]string{"new": "new\n"})
	servedFails(t, s.work, "limit PushBytes (100)", "push", s.gitURL, "main")
	servedFails(t, gittest.Init(t), "remote error: upload-pack: not our ref", "fetch", s.url, absent)
	servedFails(t, s.work, "unknown service", "archive", "--remote="+s.gitURL, "main")

	var bomb bytes.Buffer
	z := gzip.NewWriter(&bomb)
	_, _ = io.WriteString(z, servedCommand("ls-refs", slices.Repeat([]string{"peel"}, 100_000)...))
	z.Close()
	const mediaType = "application/x-git-upload-pack-request"
	for _, c := range []struct {
		method, path, body, mediaType, encoding string
		status                                  int
		saying                                  string
	}{
		{"POST", "/git-upload-pack", bomb.String(), mediaType, "gzip", 200, "limit RequestBytes (1000)"},
		{"POST", "/git-upload-pack", "0000", mediaType, "gzip", 400, "not gzip"},
		{"POST", "/git-upload-pack", "0000", "text/plain", "", 415, mediaType},
		{"GET", "/git-upload-pack", "", "", "", 405, "POST"},
		{"GET", "/info/refs", "", "", "", 403, "smart protocol"},
		{"GET", "/config", "", "", "", 404, "not found"},
		{"GET", "/%2e%2e/r.git/info/refs?service=git-upload-pack", "", "", "", 400, "invalid repository path"},
	} {
		status, reply := servedDo(t, c.method, s.url+c.path, c.body, "Content-Type", c.mediaType, "Content-Encoding", c.encoding, "Git-Protocol", "version=2")
		if status != c.status || !strings.Contains(reply, c.saying) {
			t.Errorf("%s %s: %d %q", c.method, c.path, status, reply)
		}
	}
}

// dial opens a connection over which the request has been sent, but perhaps not all of it.
func (s *served) dial(address, service, request string, missing int) net.Conn {
	s.t.Helper()
	u, _ := url.Parse(address)
	conn, err := net.Dial("tcp", u.Host)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { conn.Close() })
	head := servedPackets(fmt.Sprintf("git-%s %s\x00host=h\x00\x00version=2\x00", service, u.Path))
	if u.Scheme == "http" {
		head = fmt.Sprintf("POST %s/git-%s HTTP/1.1\r\nHost: h\r\nGit-Protocol: version=2\r\n"+
			"Content-Type: application/x-git-%[2]s-request\r\nContent-Length: %d\r\n\r\n", u.Path, service, len(request))
	}
	if _, err := io.WriteString(conn, head+request[:len(request)-missing]); err != nil {
		s.t.Fatal(err)
	}
	return conn
}

// addLargeFile commits more to r.git than a connection's buffers hold.
func (s *served) addLargeFile() {
	s.work.Git("config", "core.compression", "0")
	s.work.Commit(map[string]string{"large": string(gittest.Noise(1, 12<<20))})
	s.bare.Pipe(s.work.Pipe([]byte("main\n^main~\n"), "pack-objects", "-q", "--revs", "--stdout"), "index-pack", "--stdin")
	s.bare.Git("update-ref", "refs/heads/main", s.work.Git("rev-parse", "main"))
}

// That no goroutine is left is checked by TestMain.
func TestServerLetsGoOfStalledAndVanishedClients(t *testing.T) {
	t.Parallel()
	for _, vanish := range []bool{false, true} {
		t.Run(fmt.Sprint("vanish=", vanish), func(t *testing.T) {
			t.Parallel()
			idle := 2 * time.Second // A git:// greeting must arrive within it.
			if vanish {
				idle = time.Hour
			}
			s := newServed(t, &wire.Server{Limits: wire.Limits{Idle: idle}}, nil)
			s.addLargeFile()
			main := s.rev("main")
			fetch := servedCommand("fetch", "want "+main, "done")
			push := servedPackets(s.rev("side")+" "+main+" refs/heads/side\x00report-status", "0000") +
				string(s.work.Pipe([]byte("side\n"), "pack-objects", "-q", "--revs", "--stdout"))
			for _, address := range []string{s.url, s.gitURL} {
				reading := s.dial(address, "upload-pack", fetch, 0)
				conns := []net.Conn{reading, s.dial(address, "upload-pack", fetch, 10), s.dial(address, "receive-pack", push, 100)}
				if vanish {
					_, _ = io.CopyN(io.Discard, reading, 10_000)
					for _, conn := range conns {
						conn.Close()
					}
				}
			}
			for _, r := range s.await(6, func(r wire.Record) bool { return r.Err != nil }) {
				if !vanish && !strings.Contains(r.Err.Error(), "limit Idle") {
					t.Error(r.Err)
				}
			}
			if litter, _ := filepath.Glob(s.bare.Path("objects/tmp_*")); len(litter) > 0 {
				t.Errorf("left behind: %q", litter)
			}
		})
	}
}

func TestServerLimitsConcurrentRequests(t *testing.T) {
	t.Parallel()
	s := newServed(t, &wire.Server{Limits: wire.Limits{Requests: 1}}, nil)
	holder := s.dial(s.gitURL, "upload-pack", "0014command=ls-refs\n", 0)
	s.await(1, func(r wire.Record) bool { return r.Command == "advertise" })
	servedFails(t, s.work, "limit Requests (1)", "ls-remote", s.url)
	holder.Close()
	s.await(2, func(r wire.Record) bool { return r.Err != nil })
	s.work.Git("ls-remote", s.gitURL)
}

func TestServerSharesIdenticalFetches(t *testing.T) {
	t.Parallel()
	s := newServed(t, nil, nil)
	s.addLargeFile()
	want := "want " + s.rev("main")
	request := servedCommand("fetch", want, "deepen 1", "no-progress", "done")
	stalled := s.dial(s.url, "upload-pack", request, 0)
	_, _ = io.CopyN(io.Discard, stalled, 1000)

	var fetches sync.WaitGroup
	for range 3 {
		fetches.Go(func() { s.post("upload-pack", request) })
	}
	fetches.Wait()
	s.await(3, func(r wire.Record) bool { return r.Shared && r.BytesOut > 12<<20 })

	// Another depth, another repository, a full clone and its repeat.
	side := "want " + s.rev("side")
	s.post("upload-pack", servedCommand("fetch", side, "deepen 1", "done"))
	s.post("upload-pack", servedCommand("fetch", side, "deepen 2", "done"))
	s.work.Git("push", "-q", s.base+"/copy.git", "side")
	s.url = s.base + "/copy.git"
	s.post("upload-pack", servedCommand("fetch", side, "deepen 1", "done"))
	s.post("upload-pack", servedCommand("fetch", side, "done"))
	s.post("upload-pack", servedCommand("fetch", side, "done"))
	s.await(5, func(r wire.Record) bool { return r.Command == "fetch" && !r.Shared && r.Err == nil })
}
