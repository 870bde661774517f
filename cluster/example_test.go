package cluster_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"strings"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func Example() {
	ctx := context.Background()
	repos, err := cluster.Open(ctx, "postgres://git@db.example.com/git", "s3://git/packs", &cluster.Options{
		CacheDir: "/var/cache/gitkeel",
	})
	if err != nil {
		log.Fatal(err)
	}
	defer repos.Close()
	server := &wire.Server{Repos: repos, Create: repos.Create, Links: repos.Links()}
	log.Print(http.ListenAndServe("127.0.0.1:8080", server))
}

func ExampleCluster_Open() {
	ctx := context.Background()
	repos, err := cluster.Open(ctx, "postgres://git@db.example.com/git", "s3://git/packs", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer repos.Close()

	repo, release, err := repos.Open(ctx, &wire.Request{Repo: "team/app.git"})
	if err != nil {
		log.Fatal(err)
	}
	defer release()
	id, err := repo.Commit(ctx, &storage.CommitRequest{
		Changes: []storage.Change{{Path: "README", Content: strings.NewReader("Hello\n")}},
		Message: "Add a README",
		Author:  object.Signature{Name: "Bot", Email: "bot@example.com"},
	})
	fmt.Println(id, err)
}
