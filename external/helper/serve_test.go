//go:build unix

package helper

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/pktline"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/object"
)

func served(t testing.TB, f object.Format) *Helper {
	self, err := os.Executable()
	blobtest.Check(t, err)
	h := New(Config{Command: "GORACE=atexit_sleep_ms=0 '" + self + "' serve", Format: f})
	t.Cleanup(func() { h.Close() })
	return h
}

func TestConformanceThroughServe(t *testing.T) {
	t.Parallel()
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		odbtest.Run(t, func(t testing.TB) external.Backend { return served(t, f) }, &odbtest.Options{Format: f, NoDelete: true, BlobsOnly: true})
	}
}

func TestGetGitObjThroughServe(t *testing.T) {
	h := served(t, object.SHA1)
	for _, content := range [][]byte{nil, bytes.Repeat(hello, 500_000)} {
		r, err := h.download(t.Context(), verbGetGit, blobtest.Put(t, h, content))
		blobtest.Check(t, err)
		if got, err := io.ReadAll(r); r.Info != blobtest.Info(content) || !bytes.Equal(got, content) {
			t.Error(r.Info, err)
		}
		r.Close()
	}
}

var (
	greeting = pkt("git-read-object-client\n", "version=1\n", "version=42\n", "0000",
		"capability=get_raw_obj\n", "capability=put_raw_obj\n", "capability=have\n", "capability=invented\n", "0000")
	welcome = pkt("git-read-object-server\n", "version=1\n", "0000",
		"capability=get_raw_obj\n", "capability=put_raw_obj\n", "capability=have\n", "0000")
	sha1Line = "sha1=" + helloID.String() + "\n"
	getHello = pkt("command=get_raw_obj\n", sha1Line, "0000")
	putHello = pkt("command=put_raw_obj\n", sha1Line, "size=6\n", "kind=blob\n", "0000")
	success  = pkt("status=success\n", "0000")
)

func TestServeTranscript(t *testing.T) {
	in, want := greeting, welcome
	for _, step := range [][2]string{
		{pkt("command=init\n", "0000"), success},
		{putHello + pkt("wrong\n", "0000"), pkt("status=error\n", "0000")},
		{putHello + pkt("hello\n", "and more", "0000"), pkt("status=error\n", "0000")},
		{getHello, pkt("size=0\n", "kind=none\n", "status=notfound\n", "0000")},
		{pkt("command=have\n", "0000"), "0000" + success},
		{putHello + pkt("hel", "", "lo\n", "0000"), success},
		{getHello, pkt("size=6\n", "kind=blob\n", "hello\n", "0000") + success},
		{pkt("command=have\n", "0000"), pkt(helloID.String()+" 6 blob\n", "0000") + success},
	} {
		in, want = in+step[0], want+step[1]
	}
	var out, log bytes.Buffer
	err := Serve(t.Context(), external.NewMemory(), strings.NewReader(in), &out, &ServeOptions{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	if err != nil || out.String() != want || !strings.Contains(log.String(), "hashes to") {
		t.Errorf("%v\n got %q\nwant %q\n%s", err, &out, want, &log)
	}
}

func TestServeIsStrict(t *testing.T) {
	for in, cause := range map[string]string{
		"GET / HTTP/1.1": "malformed packet",
		pkt("git-read-object-client\n", "version=2\n", "0000"): "with version=1",
		greeting + "0000": "a request is empty",
		greeting + pkt("command=get_git_obj\n", sha1Line, "0000"):                             "not a command that was agreed on",
		greeting + pkt("command=get_raw_obj\n", sha1Line, "extra=1\n", "0000"):                "takes exactly the keys",
		greeting + pkt("command=get_raw_obj\n", "sha1=../x\n", "0000"):                        "invalid sha1 object id",
		greeting + pkt("command=get_raw_obj\n"):                                               "unexpected EOF",
		greeting + pkt("command=put_raw_obj\n", sha1Line, "size=-6\n", "kind=blob\n", "0000"): "bad size",
		greeting + putHello + pkt("hello\n"):                                                  helloID.String() + ": unexpected EOF",
	} {
		b := external.NewMemory()
		errtest.Says(t, Serve(t.Context(), b, strings.NewReader(in), io.Discard, nil), cause)
		if _, err := b.Get(t.Context(), helloID); !errors.Is(err, object.ErrNotFound) {
			t.Errorf("stored %q: %v", in, err)
		}
	}
}

func TestServeEndsWithItsContext(t *testing.T) {
	in, feed := io.Pipe()
	defer feed.Close()
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	if err := Serve(ctx, external.NewMemory(), in, io.Discard, nil); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func FuzzServe(f *testing.F) {
	f.Add(putHello + pkt("hello\n", "0000") + getHello + pkt("command=have\n", "0000"))
	f.Fuzz(func(t *testing.T, in string) {
		var out bytes.Buffer
		_ = Serve(t.Context(), external.NewMemory(), strings.NewReader(greeting+in), &out, nil)
		for packets := pktline.NewReader(&out); ; {
			if kind, data, err := packets.Next(); err == io.EOF {
				return
			} else if err != nil || kind == pktline.Data && len(data) == 0 {
				t.Fatalf("sent a bad or empty packet: %v", err)
			}
		}
	})
}

func BenchmarkProcess(b *testing.B) {
	odbtest.Benchmark(b, func(t testing.TB) external.Backend { return served(t, object.SHA1) })
}
