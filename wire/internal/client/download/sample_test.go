package download

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/sample"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func TestReadsVersion1(t *testing.T) {
	const command, validator = "clone https://example.test/app.git", `"an etag"`
	dir := sample.Open(t, "v1", func(dir string) {
		f, err := Claim(vfs.OS{}, dir, command)
		if err == nil {
			err = errors.Join(writeRecord(f.fsys, f.path("key.tag"), validator), f.lock.Close(), os.Mkdir(filepath.Join(dir, "objects"), 0o777))
		}
		if err != nil {
			t.Fatal(err)
		}
	})
	f, err := Claim(vfs.OS{}, dir, command)
	if err != nil {
		t.Fatal(err)
	}
	defer f.lock.Close()
	if got, err := readRecord(f.fsys, f.path("key.tag")); !f.Resumed || got != validator || err != nil {
		t.Errorf("resumed is %v, with %q, %v", f.Resumed, got, err)
	}
}
