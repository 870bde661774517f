// Clone keeps a bare copy of a remote up to date, and lists the files at its HEAD.
//
//	go run ./examples/clone https://example.com/app.git app.git
//
// The variable GIT_TOKEN, if set, is sent as a bearer token.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: clone URL DIR")
	}
	if err := run(context.Background(), os.Stdout, os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer, url, dir string) error {
	connect := wire.ConnectOptions{Credentials: wire.Credentials{Token: os.Getenv("GIT_TOKEN")}}

	repo, err := wire.Clone(ctx, url, dir, &wire.CloneOptions{ConnectOptions: connect})
	existed := errors.Is(err, fs.ErrExist)
	if existed {
		repo, err = storage.Open(ctx, dir, nil)
	}
	if err != nil {
		return err
	}
	defer repo.Close()

	if existed {
		results, err := wire.Fetch(ctx, repo, "origin", &wire.FetchOptions{ConnectOptions: connect, Prune: true})
		if err != nil {
			return err
		}
		for _, r := range results {
			if r.Old != r.New {
				fmt.Fprintln(out, "updated", r.Name)
			}
		}
	}

	files, err := repo.FS(ctx, "HEAD")
	if err != nil {
		return err
	}
	entries, err := fs.ReadDir(files, ".")
	for _, entry := range entries {
		fmt.Fprintln(out, entry.Name())
	}
	return err
}
