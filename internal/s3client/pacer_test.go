package s3client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestClassify(t *testing.T) {
	isolate(t)
	for _, c := range []struct {
		status    int
		code      string
		get, head Failure
	}{
		{503, "SlowDown", Throttled, Throttled},
		{429, "Whatever", Throttled, Throttled},
		{503, "ServiceUnavailable", Outage, Throttled},
		{500, "InternalError", Outage, Outage},
		{403, "AccessDenied", Other, Other},
	} {
		synctest.Test(t, func(t *testing.T) {
			b := openMock(t, func(w http.ResponseWriter, _ *http.Request) { refuse(w, c.status, c.code) })
			_, _, getErr := b.Download(t.Context(), "key")
			putErr := b.Upload(t.Context(), "key", 1, strings.NewReader("x"))
			headErr := b.Confirm(t.Context(), "key", 1)
			if Classify(t.Context(), getErr) != c.get || Classify(t.Context(), putErr) != c.get || Classify(t.Context(), headErr) != c.head {
				t.Errorf("%+v: GET %v, PUT %v, HEAD %v", c, getErr, putErr, headErr)
			}
		})
	}
	unreachable := fmt.Errorf("get: %w", &url.Error{Op: "Get", Err: syscall.ECONNREFUSED})
	if Classify(t.Context(), unreachable) != Outage {
		t.Error("an unreachable server is no outage")
	}
	if Classify(t.Context(), &fs.PathError{Op: "read", Err: syscall.EIO}) != Other {
		t.Error("the server is blamed for a local file")
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if Classify(ended, unreachable) != Other {
		t.Error("the server is blamed after the caller gave up")
	}
}

// The clock in these tests is synctest's, which moves only while everything waits.

func TestUploadOutlastsThrottling(t *testing.T) {
	isolate(t)
	synctest.Test(t, func(t *testing.T) {
		server, calm := new(mockS3), time.Now().Add(3500*time.Millisecond)
		b := openMock(t, func(w http.ResponseWriter, r *http.Request) {
			if time.Now().Before(calm) {
				refuse(w, http.StatusServiceUnavailable, "SlowDown")
				return
			}
			server.ServeHTTP(w, r)
		})
		if err := b.Upload(t.Context(), "key", 1, strings.NewReader("x")); err != nil {
			t.Fatal(err)
		}
		start := time.Now()
		if err := b.Confirm(t.Context(), "key", 1); err != nil || time.Since(start) > 0 {
			t.Errorf("afterwards a request takes %v: %v", time.Since(start), err)
		}
	})
}

func TestThrottlingHoldsBackOtherRequests(t *testing.T) {
	isolate(t)
	synctest.Test(t, func(t *testing.T) {
		server, start := &mockS3{object: new(mockObject)}, time.Now()
		b := openMock(t, func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "/busy") {
				w.Header().Set("Retry-After", "2")
				refuse(w, http.StatusTooManyRequests, "SlowDown")
				return
			}
			server.ServeHTTP(w, r)
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := b.Confirm(ctx, "busy", 0); !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second {
			t.Errorf("a request with one second to live ended after %v: %v", time.Since(start), err)
		}
		if err := b.Confirm(t.Context(), "key", 0); err != nil || time.Since(start) < 2*time.Second {
			t.Errorf("another request went out after %v: %v", time.Since(start), err)
		}
	})
}
