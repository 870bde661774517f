package attributes

import (
	"fmt"
	"testing"
	"testing/fstest"
)

func BenchmarkMatch(b *testing.B) {
	rules := []byte("* text=auto\n*.jpg odb=media\nassets/**/raw/* odb=media\n/vendor/** -diff\n*.[ch] diff=cpp\n")
	for i := range 50 {
		rules = fmt.Appendf(rules, "*.x%d binary odb=other\n", i)
	}
	m := NewMatcher(fstest.MapFS{
		".gitattributes":        {Data: rules},
		"assets/.gitattributes": {Data: []byte("icon-*.jpg -odb\n")},
	}, nil)
	for _, c := range []struct{ name, path, want string }{
		{"extension", "docs/images/photo.jpg", "media"},
		{"wildcards", "assets/maps/north/raw/tile.tiff", "media"},
		{"none", "src/net/http/server.go", "unspecified"},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if attr, err := m.Get(c.path, "odb"); err != nil || attr.Info() != c.want {
					b.Fatal(attr, err)
				}
			}
		})
	}
}
