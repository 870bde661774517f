package download

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/config"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/wire/internal/client/transport"
)

// origin serves content, and breaks each reply off after limit bytes.
type origin struct {
	content       []byte
	etag          string
	limit         int
	ignoreIfRange bool
}

func TestResuming(t *testing.T) {
	first, second := gittest.Noise(1, 10_000), gittest.Noise(2, 10_000)
	broken := origin{first, `"1"`, 1000, false} // Its retries get 6000 bytes.
	for name, test := range map[string]struct {
		before, after origin
		sent          int64
	}{
		"the rest":         {broken, origin{first, `"1"`, 1e6, false}, 4000},
		"in pieces":        {broken, broken, 4000},
		"nothing left":     {origin{first, `"1"`, 1e6, false}, broken, 0},
		"changed":          {broken, origin{second, `"2"`, 1e6, false}, 10_000},
		"If-Range ignored": {broken, origin{second, `"2"`, 1e6, true}, 14_000},
		"weak validator":   {origin{first, `W/"1"`, 1000, false}, origin{second, `W/"1"`, 1e6, false}, 10_000},
	} {
		t.Run(name, func(t *testing.T) {
			var now atomic.Pointer[origin]
			var sent atomic.Int64
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				o, reply := now.Load(), httptest.NewRecorder()
				if o.ignoreIfRange {
					r.Header.Del("If-Range")
				}
				reply.HeaderMap = w.Header() //nolint:staticcheck // It shares the map.
				w.Header().Set("ETag", o.etag)
				http.ServeContent(reply, r, "", time.Time{}, bytes.NewReader(o.content))
				body := reply.Body.Next(o.limit)
				if w.WriteHeader(reply.Code); reply.Code < 300 {
					sent.Add(int64(len(body)))
				}
				_, _ = w.Write(body)
			}))
			defer server.Close()
			ctx, mem := t.Context(), vfs.NewMem()
			d, _ := transport.NewDialer(server.URL, transport.Options{})
			u, _ := url.Parse(server.URL + "/file")
			var got []byte
			var readErr error
			for _, o := range []origin{test.before, test.after} {
				f, err := Claim(mem, "dest", "command")
				if err != nil {
					t.Fatal(err)
				}
				now.Store(&o)
				sent.Store(0)
				readErr = Read(ctx, d, f, Resource{URL: u}, func(r io.Reader) (err error) {
					got, err = io.ReadAll(r)
					return err
				})
				if err := f.Abandon(); err != nil {
					t.Fatal(err)
				}
			}
			if readErr != nil || !bytes.Equal(got, test.after.content) || sent.Load() != test.sent {
				t.Errorf("got %d bytes of which %d were sent, and %v", len(got), sent.Load(), readErr)
			}
		})
	}
}

func TestRecordFormat(t *testing.T) {
	const stored = "gitkeel-clone 1\n\"tag\"\n053447e17fba729c\n"
	fsys := vfs.NewMem()
	for content, want := range map[string]string{stored: `"tag"`, strings.Replace(stored, "tag", "tug", 1): "", strings.Replace(stored, " 1", " 2", 1): "", "": ""} {
		if err := vfs.WriteFile(fsys, "record", []byte(content), 0o666); err != nil {
			t.Fatal(err)
		}
		if got, err := readRecord(fsys, "record"); got != want || err != nil {
			t.Errorf("%q: got %q, %v; a good one is %q", content, got, err, encodeRecord(`"tag"`))
		}
	}
}

func FuzzBundleList(f *testing.F) {
	f.Add("[bundle]\nversion=1\nmode=all\nheuristic=creationToken\n[bundle \"a\"]\nuri=../a\ncreationToken=1\n[bundle \"b\"]\nuri=file:///b\n")
	base, _ := url.Parse("https://host/r.git/")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := config.Parse("list", []byte(text))
		if err != nil {
			return
		}
		if list, err := ParseBundleList(c, base); err == nil {
			for _, u := range list.URLs {
				if u.Scheme != "http" && u.Scheme != "https" {
					t.Errorf("would read %s", u)
				}
			}
		}
	})
}
