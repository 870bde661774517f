package external_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/external/odbtest"
	"github.com/gitkeel/gitkeel/object"
)

func TestMemory(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		odbtest.Run(t, func(testing.TB) external.Backend { return external.NewMemory() }, &odbtest.Options{Format: f})
	}
}

func Example() {
	ctx := context.Background()
	var odb external.Backend = external.NewMemory()

	id, _ := object.SHA1.Hash(object.TypeBlob, []byte("hello\n"))
	if err := odb.Put(ctx, object.Info{ID: id, Type: object.TypeBlob, Size: 6}, strings.NewReader("hello\n")); err != nil {
		log.Fatal(err)
	}
	r, err := odb.Get(ctx, id)
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	fmt.Println(r.ID, r.Type, r.Size)
	if _, err := io.Copy(os.Stdout, object.Verify(r.Info, r)); err != nil {
		log.Fatal(err)
	}
	// Output:
	// ce013625030ba8dba906f756967f9e9ca394464a blob 6
	// hello
}
