package upload

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/object"
)

func FuzzBlobURI(f *testing.F) {
	id := strings.Repeat("a", 40)
	f.Add(id + " https://example.test/a b.pack")
	f.Add(id + " " + strings.Repeat("B", 40) + " https://example.test/a.pack")
	f.Add(id + " " + id)
	f.Fuzz(func(t *testing.T, value string) {
		u, err := parseBlobURI(object.SHA1, value)
		if err != nil {
			return
		}
		ids, ok := strings.CutSuffix(value, u.uri)
		want := u.blob.String() + " "
		if !u.checksum.IsZero() {
			want += u.checksum.String() + " "
		}
		if !ok || u.uri == "" || !strings.EqualFold(ids, want) {
			t.Errorf("%q is read as %+v", value, u)
		}
	})
}
