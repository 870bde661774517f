package pack_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

// Take in a pack, publish it, and read an object from it.
func Example() {
	ctx := context.Background()
	id, _ := object.SHA1.Hash(object.TypeBlob, []byte("hello"))
	var stream bytes.Buffer
	if _, err := pack.WriteSingle(&stream, object.SHA1, object.Info{ID: id, Type: object.TypeBlob, Size: 5}, strings.NewReader("hello")); err != nil {
		log.Fatal(err)
	}

	dir, err := os.MkdirTemp("", "incoming")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	staged, err := pack.Ingest(ctx, &stream, object.SHA1, dir, nil)
	if err != nil {
		log.Fatal(err)
	}
	store := pack.NewMemory()
	if err := staged.Publish(ctx, store); err != nil {
		log.Fatal(err)
	}

	p, err := pack.Open(ctx, store, staged.Name, object.SHA1, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer p.Close()
	if pos, ok := p.Index().Find(id); ok {
		typ, data, err := p.Bytes(ctx, pos)
		fmt.Println(typ, string(data), err)
	}
	// Output: blob hello <nil>
}
