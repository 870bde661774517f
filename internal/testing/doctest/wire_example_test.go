package doctest_test

import (
	"context"
	"fmt"
	"log"
	"net/http"

	"github.com/gitkeel/gitkeel/wire"
)

func Example_client() {
	ctx := context.Background()
	repo, err := wire.Clone(ctx, "https://example.com/app.git", "app.git", nil)
	if err != nil {
		log.Fatal(err)
	}
	fetched, err := wire.Fetch(ctx, repo, "origin", &wire.FetchOptions{Prune: true})
	if err != nil {
		log.Fatal(err)
	}
	pushed, err := wire.Push(ctx, repo, "origin", &wire.PushOptions{Refspecs: []string{"main"}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(fetched, pushed, repo.Close())
}

func Example_server() {
	ctx, check := context.Background(), func(context.Context, *wire.Request) error { return nil }
	repos, err := wire.OpenDir(ctx, "data/repos", nil)
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("/", &wire.Server{Repos: repos, Authorize: check})
}
