package storage_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"strings"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func Example() {
	ctx, bucket := context.Background(), external.NewMemory()
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{
		Options: storage.Options{ODBs: []storage.ODB{{Name: "media", Backend: bucket}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()

	_, err = repo.Commit(ctx, &storage.CommitRequest{
		Branch:  "main",
		Author:  object.Signature{Name: "Example", Email: "me@example.com"},
		Message: "Add a photo",
		Changes: []storage.Change{
			{Path: ".gitattributes", Content: strings.NewReader("*.jpg odb=media\n")},
			{Path: "img/a.jpg", Content: strings.NewReader("pixels")},
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	for info, err := range bucket.List(ctx) {
		fmt.Println("in the bucket:", info.ID, err)
	}

	files, err := repo.FS(ctx, "main")
	if err != nil {
		log.Fatal(err)
	}
	photo, err := fs.ReadFile(files, "img/a.jpg")
	fmt.Println(string(photo), err)
	// Output:
	// in the bucket: 5b528661eb6f370ff2823a2e9e6ab9f25f19356e <nil>
	// pixels <nil>
}

func ExampleRepository_Fork() {
	ctx, opts := context.Background(), storage.Options{ODBs: []storage.ODB{{Name: "media", Backend: external.NewMemory()}}}
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{Options: opts, Branch: "trunk"})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()

	fork, err := repo.Fork(ctx, "fork.git", &storage.ForkOptions{Options: opts})
	if err != nil {
		log.Fatal(err)
	}
	defer fork.Close()
	head, err := fork.Ref(ctx, "HEAD")
	fmt.Println(head.Target, err)
	// Output: refs/heads/trunk <nil>
}
