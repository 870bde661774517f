// Embed commits files to a repository and reads them back, keeping its photos
// in Pebble.
//
//	go run ./examples/embed DIR
package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/gitkeel/gitkeel/external/pebbleodb"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: embed DIR")
	}
	if err := run(context.Background(), os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string) error {
	db, err := pebbleodb.Open(ctx, filepath.Join(dir, "media"), nil)
	if err != nil {
		return err
	}
	defer db.Close()

	opts := storage.Options{ODBs: []storage.ODB{{Name: "media", Backend: db.Namespace("app")}}}
	repo, err := storage.Open(ctx, filepath.Join(dir, "app.git"), &opts)
	if errors.Is(err, storage.ErrNotRepository) {
		repo, err = storage.Init(ctx, filepath.Join(dir, "app.git"), &storage.InitOptions{Options: opts, Bare: true})
	}
	if err != nil {
		return err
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
		return err
	}

	files, err := repo.FS(ctx, "main")
	if err != nil {
		return err
	}
	return fs.WalkDir(files, ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		content, err := fs.ReadFile(files, path)
		fmt.Printf("%s: %q\n", path, content)
		return err
	})
}
