package object_test

import (
	"fmt"
	"log"

	"github.com/gitkeel/gitkeel/object"
)

func Example() {
	blob, err := object.SHA1.Hash(object.TypeBlob, []byte("hello\n"))
	if err != nil {
		log.Fatal(err)
	}
	tree := object.Tree{Entries: []object.TreeEntry{{Name: "hello.txt", Mode: object.ModeFile, ID: blob}}}

	for s := object.ScanTree(object.SHA1, tree.Encode()); s.Next(); {
		fmt.Printf("%s %s %s\n", s.Mode(), s.ID(), s.Name())
	}
	// Output: 100644 ce013625030ba8dba906f756967f9e9ca394464a hello.txt
}
