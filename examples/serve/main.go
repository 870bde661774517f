// Serve hosts the repositories in a directory. Anyone may fetch, the holder of a
// token may push, and no one may rewrite main.
//
//	TOKEN=secret go run ./examples/serve DIR
//	git push http://me:secret@127.0.0.1:8080/app.git HEAD
package main

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/gitkeel/gitkeel/wire"
)

func main() {
	token := os.Getenv("TOKEN")
	if len(os.Args) != 2 || token == "" {
		log.Fatal("usage: TOKEN=secret serve DIR")
	}
	repos, err := wire.OpenDir(context.Background(), os.Args[1], nil)
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.ListenAndServe("127.0.0.1:8080", newServer(repos, token)))
}

func newServer(repos *wire.Dir, token string) *wire.Server {
	return &wire.Server{
		Repos:  repos,
		Create: repos.Create,
		Authorize: func(_ context.Context, req *wire.Request) error {
			_, password, _ := req.HTTP.BasicAuth()
			if req.Push && subtle.ConstantTimeCompare([]byte(password), []byte(token)) != 1 {
				return wire.ErrUnauthorized
			}
			return nil
		},
		BeforePush: protectMain,
	}
}

func protectMain(ctx context.Context, push *wire.IncomingPush) error {
	for _, c := range push.Commands {
		if c.Err != nil || c.Name != "refs/heads/main" || c.Old.IsZero() {
			continue
		}
		if c.New.IsZero() {
			c.Err = errors.New("main is protected")
			continue
		}
		forward, err := push.Repo.IsAncestor(ctx, c.Old, c.New)
		if err != nil {
			return err
		}
		if !forward {
			fmt.Fprintln(push.Messages, "Push to another branch instead.")
			c.Err = errors.New("main is protected")
		}
	}
	return nil
}
