package wire_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func ExampleClone() {
	ctx := context.Background()
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	upstream, err := storage.InitMemory(ctx, nil)
	check(err)
	defer upstream.Close()
	note, err := upstream.Write(ctx, object.TypeBlob, 2, strings.NewReader("hi"))
	check(err)
	check(upstream.UpdateRefs(ctx, refs.Transaction{Updates: []refs.Update{{Name: "refs/tags/note", New: note}}}))
	server := httptest.NewServer(&wire.Server{
		Repos:     wire.Single(upstream),
		Authorize: func(context.Context, *wire.Request) error { return nil },
	})
	defer server.Close()
	dir, err := os.MkdirTemp("", "clone")
	check(err)
	defer os.RemoveAll(dir)

	repo, err := wire.Clone(ctx, server.URL+"/app.git", dir, nil)
	check(err)
	defer repo.Close()

	_, err = wire.Push(ctx, repo, "origin", &wire.PushOptions{Refspecs: []string{"note:copy"}})
	check(err)
	results, err := wire.Fetch(ctx, repo, "origin", nil)
	check(err)
	for _, r := range results {
		fmt.Println(r.Name, "is new:", r.Old.IsZero())
	}
	// Output:
	// refs/tags/copy is new: true
	// refs/tags/note is new: false
}
