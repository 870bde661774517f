package refs_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
)

func Example() {
	ctx, store := context.Background(), refs.NewMemory()
	id, _ := object.ParseID("8ab686eafeb1f44702738c8b0f24f2567c36da6d")
	create := refs.Transaction{Updates: []refs.Update{
		{Name: "refs/heads/main", New: id}, // With no Old, it must not exist yet.
		{Name: "HEAD", Target: "refs/heads/main", Force: true},
	}}
	if err := store.Apply(ctx, create); err != nil {
		log.Fatal(err)
	}
	head, err := refs.Resolve(ctx, store, "HEAD")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(head.Name, head.ID)
	fmt.Println(errors.Is(store.Apply(ctx, create), refs.ErrConflict))
	// Output:
	// refs/heads/main 8ab686eafeb1f44702738c8b0f24f2567c36da6d
	// true
}
