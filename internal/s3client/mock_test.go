package s3client

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// isolate hides the user's AWS settings and home folder, points every service at
// loopback, and then sets the variables in env, each given as NAME=VALUE.
func isolate(t *testing.T, env ...string) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	none := filepath.Join(home, "none")
	for _, entry := range append([]string{
		"HOME=" + home, "USERPROFILE=" + home,
		"AWS_SHARED_CREDENTIALS_FILE=" + none, "AWS_CONFIG_FILE=" + none, "AWS_DEFAULT_REGION=fallback",
		"AWS_ENDPOINT_URL=http://127.0.0.1:1", "AWS_EC2_METADATA_SERVICE_ENDPOINT=http://127.0.0.1:2",
	}, env...) {
		name, value, _ := strings.Cut(entry, "=")
		t.Setenv(name, value)
	}
}

// An inProcess transport has a handler answer every request, whatever its
// address. It opens no socket, so no request can leave the process.
type inProcess http.HandlerFunc

func (handle inProcess) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Body == nil {
		req = req.Clone(req.Context())
		req.Body = http.NoBody
	}
	answer := httptest.NewRecorder()
	handle(answer, req)
	if req.Method == http.MethodHead {
		answer.Body.Reset()
	}
	return answer.Result(), nil
}

func openMock(t *testing.T, handle http.HandlerFunc) *Bucket {
	b, err := Open("s3://bucket", &Options{Transport: inProcess(handle)})
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

type mockObject struct{ content, tag string }

// A mockS3 is a server with room for one object.
type mockS3 struct {
	// store, if set, decides what the key holds once an upload has completed.
	store func(uploaded *mockObject) *mockObject
	// forgetful makes it answer a completion as if it were a repeated one.
	forgetful bool

	mu      sync.Mutex
	object  *mockObject
	parts   [3]string
	tag     string
	methods []string
}

func (s *mockS3) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.methods = append(s.methods, r.Method)
	body, _ := io.ReadAll(r.Body)
	query := r.URL.Query()
	switch {
	case query.Has("list-type"):
		fmt.Fprint(w, "<ListBucketResult/>")
	case query.Has("uploads"):
		s.tag = r.Header.Get(tagHeader)
		fmt.Fprint(w, "<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>")
	case query.Has("partNumber"):
		number, _ := strconv.Atoi(query.Get("partNumber"))
		s.parts[number-1] = string(body)
	case r.Method == http.MethodPost:
		s.complete(&mockObject{strings.Join(s.parts[:], ""), s.tag})
		if s.forgetful {
			refuse(w, http.StatusNotFound, "NoSuchUpload")
			return
		}
		fmt.Fprint(w, "<CompleteMultipartUploadResult><Bucket>bucket</Bucket></CompleteMultipartUploadResult>")
	case r.Method == http.MethodPut:
		s.complete(&mockObject{string(body), r.Header.Get(tagHeader)})
	case s.object == nil:
		refuse(w, http.StatusNotFound, "NoSuchKey")
	default:
		w.Header().Set("Last-Modified", "Mon, 02 Jan 2006 15:04:05 GMT")
		w.Header().Set("Content-Length", strconv.Itoa(len(s.object.content)))
		w.Header().Set(tagHeader, s.object.tag)
		fmt.Fprint(w, s.object.content)
	}
}

func (s *mockS3) complete(uploaded *mockObject) {
	if s.store != nil {
		uploaded = s.store(uploaded)
	}
	s.object = uploaded
}
