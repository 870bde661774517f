package blobcache

import (
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/sample"
	"github.com/gitkeel/gitkeel/internal/vfs"
	"github.com/gitkeel/gitkeel/object"
)

func TestReadsVersion1(t *testing.T) {
	const content = "cached"
	id, _ := object.SHA1.Hash(object.TypeBlob, []byte(content))
	info := object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(content))}
	dir := sample.Open(t, "v1", func(dir string) {
		if err := NewPool(vfs.OS{}, -1, func() []string { return nil }).Cache(vfs.OS{}, dir, 100).Put(t.Context(), info, strings.NewReader(content)); err != nil {
			t.Fatal(err)
		}
	})
	r := NewPool(vfs.OS{}, -1, func() []string { return nil }).Cache(vfs.OS{}, dir, 100).Get(id)
	if r == nil {
		t.Fatal("the copy was not found")
	}
	defer r.Close()
	if got, err := io.ReadAll(r); r.Info != info || string(got) != content || err != nil {
		t.Errorf("got %v, %q, %v", r.Info, got, err)
	}
	f, err := vfs.Open(vfs.OS{}, filepath.Join(dir, "usage"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if used, ok := readUsage(f); used != 12 || !ok {
		t.Errorf("usage is %d, %v", used, ok)
	}
}
