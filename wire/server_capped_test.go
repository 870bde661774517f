package wire_test

import (
	"compress/gzip"
	"context"
	"errors"
	"io"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// repeating reads as its text, again and again.
type repeating struct {
	text string
	at   int
}

func (r *repeating) Read(p []byte) (int, error) {
	n := copy(p, r.text[r.at:])
	r.at = (r.at + n) % len(r.text)
	return n, nil
}

func endless(start, unit string) io.Reader {
	return io.MultiReader(strings.NewReader(start), &repeating{text: strings.Repeat(unit, 100)})
}

func cappedServer(t *testing.T, limits wire.Limits, config ...string) *wire.Server {
	repo, err := storage.Open(t.Context(), gittest.Init(t, "--bare").Dir, &storage.Options{Config: config})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { repo.Close() })
	return &wire.Server{Repos: wire.Single(repo), Authorize: servedAllow, Limits: limits}
}

// Each request would go on for ever. All but the limits on a pack are the defaults.
func TestServerRefusesEndlessRequests(t *testing.T) {
	t.Parallel()
	id := strings.Repeat("a", 40)
	fetch, list := servedPackets("command=fetch", "0001"), servedPackets("command=ls-refs", "0001")
	update := servedPackets(strings.Repeat("0", 40) + " " + id + " refs/heads/a")
	// A blob of 2^46 bytes, in empty stored blocks.
	pack := update + "0000PACK\x00\x00\x00\x02\x00\x00\x00\x01\xb0\x80\x80\x80\x80\x80\x80\x01\x78\x01"
	const block = "\x00\x00\x00\xff\xff"
	for limit, c := range map[string]struct {
		push        bool
		start, unit string
		mebibytes   uint64
		config      []string
	}{
		"Wants":                {start: fetch, unit: servedPackets("want " + id), mebibytes: 384},
		"Haves":                {start: fetch, unit: servedPackets("have " + id), mebibytes: 256},
		"Prefixes":             {start: list, unit: servedPackets("ref-prefix refs/heads/a"), mebibytes: 96},
		"Commands":             {push: true, unit: update, mebibytes: 768},
		"PushBytes":            {push: true, start: pack, unit: block, mebibytes: 64},
		"receive.maxInputSize": {push: true, start: pack, unit: block, mebibytes: 64, config: []string{"receive.maxInputSize=100k"}},
	} {
		t.Run(limit, func(t *testing.T) {
			if t.Parallel(); !gittest.Capped(t, c.mebibytes) {
				return
			}
			server := cappedServer(t, wire.Limits{PushBytes: 1 << 20}, c.config...)
			err := server.ServeStream(t.Context(), &wire.Request{Push: c.push, Protocol: "version=2"}, endless(c.start, c.unit), io.Discard)
			if err == nil || !strings.Contains(err.Error(), "limit "+limit) {
				t.Error(err)
			}
		})
	}
}

func TestServerRefusesEndlessGzip(t *testing.T) {
	if t.Parallel(); !gittest.Capped(t, 384) {
		return
	}
	zipped := func(text string) string {
		var b strings.Builder
		z := gzip.NewWriter(&b)
		_, _ = io.WriteString(z, text)
		z.Close()
		return b.String()
	}
	body := endless(zipped(servedPackets("command=ls-refs", "0001")), zipped(servedPackets("ref-prefix "+strings.Repeat("a", 60_000))))
	req, reply := httptest.NewRequest("POST", "/r.git/git-upload-pack", body), httptest.NewRecorder()
	req.Header.Set("Content-Type", "application/x-git-upload-pack-request")
	req.Header.Set("Content-Encoding", "gzip")
	req.Header.Set("Git-Protocol", "version=2")
	cappedServer(t, wire.Limits{}).ServeHTTP(reply, req)
	servedContains(t, reply.Body.String(), "limit RequestBytes (134217728)")
}

func TestServerFullOfSilentClients(t *testing.T) {
	if t.Parallel(); !gittest.Capped(t, 256) {
		return
	}
	silent := func(ctx context.Context, server *wire.Server) error {
		in, _ := io.Pipe()
		return server.ServeStream(ctx, &wire.Request{Protocol: "version=2"}, in, io.Discard)
	}
	const requests = 1024
	var waiting, clients sync.WaitGroup
	waiting.Add(requests)
	server := cappedServer(t, wire.Limits{})
	server.Record = func(_ context.Context, r wire.Record) {
		if r.Err == nil {
			waiting.Done()
		}
	}
	ctx, hangUp := context.WithCancel(t.Context())
	for range requests {
		clients.Go(func() { _ = silent(ctx, server) })
	}
	waiting.Wait()
	servedContains(t, silent(ctx, server).Error(), "limit Requests (1024)")
	hangUp()
	clients.Wait()
	servedContains(t, silent(t.Context(), cappedServer(t, wire.Limits{Idle: 20 * time.Millisecond})).Error(), "limit Idle")
}

func TestServerTakesGitsKeyForRequestSize(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		field       int64
		key, saying string
	}{{0, "1k", "(1024)"}, {2000, "1k", "(1024)"}, {2000, "1g", "(2000)"}} {
		req := httptest.NewRequest("POST", "/git-upload-pack", strings.NewReader(strings.Repeat(servedPackets("want "+strings.Repeat("a", 40)), 100)))
		req.Header.Set("Content-Type", "application/x-git-upload-pack-request")
		reply := httptest.NewRecorder()
		cappedServer(t, wire.Limits{RequestBytes: c.field}, "http.maxRequestBuffer="+c.key).ServeHTTP(reply, req)
		servedContains(t, reply.Body.String(), "limit RequestBytes "+c.saying)
	}
}

func TestServerBoundsTheSumOfRequests(t *testing.T) {
	t.Parallel()
	server := cappedServer(t, wire.Limits{TotalRequestBytes: 1 << 20})
	serve := func(in io.Reader) error {
		return server.ServeStream(t.Context(), &wire.Request{Protocol: "version=2"}, in, io.Discard)
	}
	unfinished := func(kibibytes int) string {
		return servedPackets("command=ls-refs", "0001") + strings.Repeat(servedPackets("ref-prefix "+strings.Repeat("a", 1008)), kibibytes)
	}
	ask := func(kibibytes int) error { return serve(strings.NewReader(unfinished(kibibytes) + "0000")) }

	// Alone, a request may be larger than the sum.
	in, slow := io.Pipe()
	done := make(chan error)
	go func() { done <- serve(in) }()
	_, _ = io.WriteString(slow, unfinished(2000))
	if err := ask(300); err == nil || !strings.Contains(err.Error(), "limit TotalRequestBytes (1048576)") {
		t.Errorf("a second large request: %v", err)
	}
	if err := ask(200); err != nil {
		t.Errorf("a small request: %v", err)
	}
	_, _ = io.WriteString(slow, "0000")
	slow.Close()
	if err := errors.Join(<-done, ask(2000)); err != nil {
		t.Errorf("one after the other: %v", err)
	}
}
