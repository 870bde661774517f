package doctest_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func Example_readme() {
	ctx := context.Background()
	temp, err := os.MkdirTemp("", "")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(temp)
	dir := filepath.Join(temp, "app.git")

	repo, err := storage.Init(ctx, dir, &storage.InitOptions{Bare: true})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()
	_, err = repo.Commit(ctx, &storage.CommitRequest{
		Author:  object.Signature{Name: "App", Email: "app@example.com"},
		Message: "Add a greeting",
		Changes: []storage.Change{{Path: "docs/hello.txt", Content: strings.NewReader("Hello")}},
	})
	if err != nil {
		log.Fatal(err)
	}
	files, err := repo.FS(ctx, "main") // An io/fs.FS.
	if err != nil {
		log.Fatal(err)
	}
	text, err := fs.ReadFile(files, "docs/hello.txt")
	fmt.Println(string(text), err)
	// Output: Hello <nil>
}
