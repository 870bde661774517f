package s3client

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"
)

// A recorder answers every request itself, so nothing leaves the process.
type recorder struct{ seen []string }

func (r *recorder) RoundTrip(req *http.Request) (*http.Response, error) {
	r.seen = append(r.seen, fmt.Sprintln(req.URL, req.Header.Get("Authorization"), req.Header.Get("X-Amz-Security-Token")))
	return inProcess(new(mockAWS).ServeHTTP).RoundTrip(req)
}

func TestEnvironment(t *testing.T) {
	file := filepath.Join(t.TempDir(), "credentials")
	profiles := "[default]\naws_access_key_id=FILE\naws_secret_access_key=s\n[work]\naws_access_key_id=WORK\naws_secret_access_key=s\n"
	if err := os.WriteFile(file, []byte(profiles), 0o600); err != nil {
		t.Fatal(err)
	}
	const keys = "AWS_ACCESS_KEY_ID=ENV|AWS_SECRET_ACCESS_KEY=s|"
	shared := "AWS_SHARED_CREDENTIALS_FILE=" + file
	for _, c := range []struct{ query, env, want string }{
		{"", "AWS_PROFILE=", "http://127.0.0.1:1/bucket/p/k  \n"},
		{"", "AWS_ENDPOINT_URL_S3=https://127.0.0.1:3", "https://127.0.0.1:3/bucket/p/k"},
		{"", keys + shared, "Credential=ENV/"},
		{"", keys + "AWS_SESSION_TOKEN=token", " token\n"},
		{"", keys + "AWS_PROFILE=", "/fallback/s3/"},
		{"", keys + "AWS_REGION=first", "/first/s3/"},
		{"?region=mine", keys + "AWS_REGION=first", "/mine/s3/"},
		{"", shared, "Credential=FILE/"},
		{"", shared + "|AWS_PROFILE=work", "Credential=WORK/"},
		{"?credentials=instance", shared, "Credential=ROLE/"},
	} {
		t.Run("", func(t *testing.T) {
			isolate(t, strings.Split(c.env, "|")...)
			var wire recorder
			b, err := Open("s3://bucket/p/"+c.query, &Options{Transport: &wire})
			if err == nil {
				_, err = b.Client.PutObject(t.Context(), b.Name, b.Prefix+"k", strings.NewReader("x"), 1, "", "", minio.PutObjectOptions{})
			}
			if err != nil || !strings.Contains(wire.seen[len(wire.seen)-1], c.want) {
				t.Fatalf("%+v: %v, %q", c, err, wire.seen)
			}
			if asked := len(wire.seen) > 1; asked != strings.Contains(c.query, "instance") {
				t.Errorf("%+v: requests %q", c, wire.seen)
			}
		})
	}
}

func TestBadSettings(t *testing.T) {
	for _, c := range []struct{ url, env, want string }{
		{"s3:bucket", "", "has the form"},
		{"s3://a:hunter2@bucket", "", "holds no credentials"},
		{"s3://localhost:9000/bucket", "", "AWS_ENDPOINT_URL"},
		{"s3://bucket/a/../b", "", "prefix"},
		{"s3://bucket?endpoint=hunter2", "", `parameter "endpoint"`},
		{"s3://bucket", "AWS_ENDPOINT_URL=127.0.0.1:1", "endpoint"},
		{"s3://bucket", "AWS_SECRET_ACCESS_KEY=hunter2", "both"},
	} {
		t.Run("", func(t *testing.T) {
			isolate(t, strings.Fields(c.env)...)
			if _, err := Open(c.url, nil); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("%+v: %v", c, err)
			}
		})
	}
}

func FuzzParseURL(f *testing.F) {
	f.Add("s3://bucket/a%2Fb/?region=x&credentials=instance")
	f.Add("s3://bucket/%2e%2e")
	f.Fuzz(func(t *testing.T, url string) {
		if b, err := parseURL(url); err == nil && (strings.Contains(b.bucket, "/") || strings.Contains("/"+b.prefix, "/../")) {
			t.Errorf("%q gives bucket %q and prefix %q", url, b.bucket, b.prefix)
		}
	})
}
