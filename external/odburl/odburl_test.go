package odburl

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/s3test"
)

func TestEveryScheme(t *testing.T) {
	for scheme, url := range map[string]string{"dir": "dir:a/b%20c", "pebble": "pebble:a/b", "s3": "s3://test/a/b"} {
		t.Run(scheme, func(t *testing.T) {
			if t.Chdir(t.TempDir()); scheme == "s3" {
				s3test.Start(t).Setenv(t)
			}
			var o Opener
			odbtest.RunNamespaces(t, func(name string) external.Backend {
				b, err := o.Open(t.Context(), url, name)
				blobtest.Check(t, err)
				return b
			})
			blobtest.Check(t, o.Close())
			if _, err := o.Open(t.Context(), url, ""); !errors.Is(err, fs.ErrClosed) {
				t.Errorf("after Close: %v", err)
			}
		})
	}
}

func TestOneDatabaseUnderManyNames(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	paths := []string{"db", filepath.Join(dir, "db"), "./db/"}
	if os.Symlink(".", "link") == nil {
		paths = append([]string{"link/db"}, paths...)
	}
	var o Opener
	defer o.Close()
	for i, path := range paths {
		b, err := o.Open(t.Context(), "pebble:"+path, "")
		if blobtest.Check(t, err); i == 0 {
			blobtest.Put(t, b, []byte("x"))
		}
		blobtest.Expect(t, b, []byte("x"))
	}
}

func TestBadURLs(t *testing.T) {
	for url, want := range map[string]string{
		"/plain/path":            "no scheme",
		"dir:":                   "no path",
		"ftp://me:hunter2@host/": `unknown scheme "ftp"`,
		"s3://me:hunter2@bucket": "holds no credentials",
	} {
		b, err := new(Opener).Open(t.Context(), url, "")
		if b != nil || err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", url, err)
		}
	}
}
