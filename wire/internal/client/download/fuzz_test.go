package download

import (
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/internal/vfs"
)

func FuzzRecord(f *testing.F) {
	f.Add(encodeRecord(`"etag"`), uint16(20))
	f.Fuzz(func(t *testing.T, text string, cut uint16) {
		fsys, whole := vfs.NewMem(), encodeRecord(text)
		for _, file := range []string{text, whole, whole[:int(cut)%len(whole)]} {
			if err := vfs.WriteFile(fsys, "/record", []byte(file), 0o666); err != nil {
				t.Fatal(err)
			}
			got, err := readRecord(fsys, "/record")
			if err != nil || got != "" && encodeRecord(got) != file || file == whole && !strings.Contains(text, "\n") && got != text {
				t.Errorf("%q is read as %q, %v", file, got, err)
			}
		}
	})
}
