package pebblerefs_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/pebblerefs"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	db, err := pebblerefs.Open(ctx, dir, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	id, _ := object.ParseID("8ab686eafeb1f44702738c8b0f24f2567c36da6d")
	err = db.Namespace("app").Apply(ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/main", New: id}}})
	if err != nil {
		log.Fatal(err)
	}
	for _, namespace := range []string{"app", "site"} {
		_, err := db.Namespace(namespace).Get(ctx, "refs/heads/main")
		fmt.Println(namespace, err)
	}
	// Output:
	// app <nil>
	// site refs/heads/main: ref not found
}
