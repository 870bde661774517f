package pebbleodb

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/internal/testing/sample"
)

func TestReadsVersion1(t *testing.T) {
	blobs := map[string][]byte{"": {}, "stored": gittest.Noise(1, 100), "compressed": bytes.Repeat([]byte("two chunks"), 30_000)}
	dir := sample.Open(t, "v1", func(dir string) {
		for namespace, content := range blobs { // Each Open turns the log into a table.
			db, err := Open(t.Context(), dir, nil)
			blobtest.Check(t, err)
			blobtest.Put(t, db.Namespace(namespace), content)
			blobtest.Check(t, db.Close())
		}
		blobtest.Check(t, os.RemoveAll(filepath.Join(dir, "OWNER")))
	})
	db := open(t, vfs.Default, dir)
	for namespace, content := range blobs {
		blobtest.Expect(t, db.Namespace(namespace), content)
	}
}
