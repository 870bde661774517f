package odburl_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/gitkeel/gitkeel/external/odburl"
	"github.com/gitkeel/gitkeel/object"
)

func Example() {
	ctx := context.Background()
	dir, _ := os.MkdirTemp("", "odb")
	defer os.RemoveAll(dir)

	var opener odburl.Opener
	defer opener.Close()
	odb, err := opener.Open(ctx, "pebble:"+dir, "app")
	if err != nil {
		log.Fatal(err)
	}

	id, _ := object.SHA1.Hash(object.TypeBlob, []byte("hello\n"))
	if err := odb.Put(ctx, object.Info{ID: id, Type: object.TypeBlob, Size: 6}, strings.NewReader("hello\n")); err != nil {
		log.Fatal(err)
	}
	fmt.Println(odb.Stat(ctx, []object.ID{id}))
	// Output: [{ce013625030ba8dba906f756967f9e9ca394464a blob 6}] <nil>
}
