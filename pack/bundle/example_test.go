package bundle_test

import (
	"bufio"
	"fmt"
	"log"
	"strings"

	"github.com/gitkeel/gitkeel/pack/bundle"
)

func Example() {
	r := bufio.NewReader(strings.NewReader("# v2 git bundle\n" +
		"4b825dc642cb6eb9a060e54bf8d69288fbee4904 refs/tags/empty\n" +
		"\n" +
		"PACK..."))
	header, err := bundle.ReadHeader(r)
	if err != nil {
		log.Fatal(err)
	}
	next, _ := r.Peek(4)
	fmt.Println(header.Format, header.Refs[0].Name, string(next))
	// Output: sha1 refs/tags/empty PACK
}
