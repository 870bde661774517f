package loose_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/gitkeel/gitkeel/loose"
	"github.com/gitkeel/gitkeel/object"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "objects")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	store := loose.Open(ctx, dir, object.SHA1)
	id, err := store.Write(ctx, object.TypeBlob, 6, strings.NewReader("hello\n"))
	if err != nil {
		log.Fatal(err)
	}
	r, err := store.Read(ctx, id)
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	fmt.Println(id, r.Type, r.Size)
	if _, err := io.Copy(os.Stdout, r); err != nil {
		log.Fatal(err)
	}
	// Output:
	// ce013625030ba8dba906f756967f9e9ca394464a blob 6
	// hello
}
