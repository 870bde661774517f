package s3odb

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/errtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
	"github.com/gitkeel/gitkeel/object"
)

func start(t *testing.T) *s3test.Server {
	server := s3test.Start(t)
	server.Setenv(t)
	return server
}

func open(t testing.TB, url string, opts *Options) *Store {
	s, err := Open(t.Context(), url, "", opts)
	blobtest.Check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// A tap counts requests by method, and can spoil the nth of each.
type tap struct {
	mu     sync.Mutex
	counts map[string]int
	spoil  func(n int, res *http.Response)
}

func (p *tap) RoundTrip(req *http.Request) (*http.Response, error) {
	res, err := http.DefaultTransport.RoundTrip(req)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.counts == nil {
		p.counts = map[string]int{}
	}
	if p.counts[req.Method]++; err == nil && p.spoil != nil {
		p.spoil(p.counts[req.Method], res)
	}
	return res, err
}

func TestConformance(t *testing.T) {
	server := start(t)
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		odbtest.Run(t, func(t testing.TB) external.Backend {
			return open(t, server.URL("a b+%25/é/"+rand.Text()), nil)
		}, &odbtest.Options{Format: f, BlobsOnly: true})
	}
}

func TestPartsAreRetriedAndDownloadsResumed(t *testing.T) {
	wire := &tap{spoil: func(n int, res *http.Response) {
		switch method := res.Request.Method; {
		case method == http.MethodPut && n == 2:
			res.StatusCode = http.StatusServiceUnavailable
		case method == http.MethodGet && n <= 2:
			res.Body = struct {
				io.Reader
				io.Closer
			}{io.MultiReader(io.LimitReader(res.Body, 12345), iotest.ErrReader(io.ErrUnexpectedEOF)), res.Body}
		}
	}}
	s, content := open(t, start(t).URL(""), &Options{Transport: wire}), gittest.Noise(1, 17<<20)
	blobtest.Put(t, s, content)
	blobtest.Expect(t, s, content)
	if wire.counts["PUT"] != 3+1 || wire.counts["GET"] != 1+2 {
		t.Errorf("requests: %v", wire.counts)
	}
}

func TestFailedUploadLeavesNoParts(t *testing.T) {
	s, content := open(t, start(t).URL(""), nil), gittest.Noise(1, 9<<20)
	broken := errors.New("the source failed")
	if err := s.Put(t.Context(), blobtest.Info(content), io.MultiReader(bytes.NewReader(content), iotest.ErrReader(broken))); !errors.Is(err, broken) {
		t.Fatal(err)
	}
	if _, err := s.Get(t.Context(), blobtest.Info(content).ID); !errors.Is(err, object.ErrNotFound) {
		t.Error(err)
	}
	if left, err := s.bucket.Client.ListMultipartUploads(t.Context(), s3test.Bucket, "", "", "", "", 10); err != nil || len(left.Uploads) > 0 {
		t.Error(left.Uploads, err)
	}
}

func TestStatPicksTheCheaperWay(t *testing.T) {
	server, wire := start(t), &tap{}
	s := open(t, server.URL(""), &Options{Transport: wire})
	dir := filepath.Join(server.Dir, s3test.Bucket, s.prefix)
	blobtest.Check(t, os.MkdirAll(dir, 0o777))
	var ids []object.ID
	for i := range 2500 {
		content := []byte(strconv.Itoa(i))
		ids = append(ids, blobtest.Info(content).ID)
		blobtest.Check(t, os.WriteFile(filepath.Join(dir, ids[i].String()), content, 0o666))
	}
	for _, c := range []struct{ ids, lists, heads int }{{5, 0, 5}, {pageCost + 8, 1, pageCost + 7}, {2000, 3, 0}} {
		wire.counts = nil
		found, err := s.Stat(t.Context(), ids[:c.ids])
		if err != nil || len(found) != c.ids || wire.counts["GET"] != c.lists || wire.counts["HEAD"] > c.heads {
			t.Errorf("%d ids: found %d, %v, with requests %v", c.ids, len(found), err, wire.counts)
		}
	}
}

func TestFailureIsNoMiss(t *testing.T) {
	server := start(t)
	good := open(t, server.URL(""), nil)
	id := blobtest.Put(t, good, []byte("x"))
	expect := func(s *Store, getCause, statCause string) {
		var statErr error
		var group sync.WaitGroup
		group.Go(func() { _, statErr = s.Stat(t.Context(), []object.ID{id}) })
		_, getErr := s.Get(t.Context(), id)
		group.Wait()
		errtest.Says(t, getErr, getCause)
		errtest.Says(t, statErr, statCause)
		for _, err := range []error{getErr, statErr} {
			if err == nil || errors.Is(err, object.ErrNotFound) || !strings.Contains(err.Error(), id.String()) {
				t.Errorf("got %v, want a failure that names the object", err)
			}
		}
	}
	expect(open(t, "s3://absent", nil), "bucket does not exist", "bucket does not exist")
	expect(open(t, server.URL(""), &Options{AccessKey: s3test.AccessKey, SecretKey: "wrong"}), "signature", "Access Denied") // The answer to a HEAD has no details.

	defer func(unit time.Duration) { minio.DefaultRetryUnit = unit }(minio.DefaultRetryUnit)
	minio.DefaultRetryUnit = time.Millisecond
	server.Stop()
	expect(good, "connection refused", "connection refused")
	server.Restart()
	blobtest.Expect(t, good, []byte("x"))
}
