package dirstore

import (
	"bytes"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/blobtest"
	"github.com/gitkeel/gitkeel/internal/testing/sample"
	"github.com/gitkeel/gitkeel/internal/vfs"
)

func TestReadsVersion1(t *testing.T) {
	blobs := map[string][]byte{"": {}, "plain": []byte("small"), "Not/Plain": bytes.Repeat([]byte("two chunks"), 30_000)}
	dir := sample.Open(t, "v1", func(dir string) {
		for namespace, content := range blobs {
			blobtest.Put(t, open(t, vfs.OS{}, dir, namespace), content)
		}
	})
	for namespace, content := range blobs {
		blobtest.Expect(t, open(t, vfs.OS{}, dir, namespace), content)
	}
}
