package reftable_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/reftable"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	if err := reftable.Init(ctx, dir); err != nil {
		log.Fatal(err)
	}
	store, err := reftable.Open(ctx, dir, object.SHA1, &reftable.Options{Reflog: refs.ReflogBranches})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	id, _ := object.ParseID("8ab686eafeb1f44702738c8b0f24f2567c36da6d")
	err = store.Apply(ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/main", New: id}}, Message: "push"})
	if err != nil {
		log.Fatal(err)
	}
	for entry, err := range store.Reflog(ctx, "refs/heads/main") {
		fmt.Println(entry.New, entry.Message, err)
	}
	// Output: 8ab686eafeb1f44702738c8b0f24f2567c36da6d push <nil>
}
