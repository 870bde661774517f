package attributes_test

import (
	"fmt"
	"log"
	"testing/fstest"

	"github.com/gitkeel/gitkeel/attributes"
)

func Example() {
	files := fstest.MapFS{
		".gitattributes":       {Data: []byte("*.jpg odb=media\n*.psd odb = media\n")},
		"icons/.gitattributes": {Data: []byte("*.jpg -odb\n")},
	}
	m := attributes.NewMatcher(files, &attributes.Options{
		Warn: func(w attributes.Warning) { fmt.Println(w) },
	})
	for _, path := range []string{"photos/a.jpg", "icons/b.jpg", "c.psd"} {
		attr, err := m.Get(path, "odb")
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(path, attr.Info())
	}
	// Output:
	// .gitattributes:2: ignored: there is a space before "="; write NAME=VALUE
	// photos/a.jpg media
	// icons/b.jpg unset
	// c.psd unspecified
}
