// Forge is a small git host in one process, with its refs and large files in
// Pebble. The holder of a token may push, a first push creates the repository,
// and no one may rewrite its default branch.
//
//	TOKEN=secret go run ./examples/forge DIR
//	git push http://me:secret@127.0.0.1:8080/demo.git HEAD
//
// Then open http://127.0.0.1:8080. Files of 1 MiB or more go to Pebble, and so
// do those with the attribute "odb=media".
//
// This file joins a wire.Server, which talks to git, to the web pages, and decides
// who may do what. store.go opens and creates the repositories. web.go finds the
// repository and commit that an address names, and views.go has a method for each
// page, which gathers what a template in pages.html shows.
package main

import (
	"context"
	"crypto/subtle"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/wire"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "serve HTTP at `ADDR`")
	private := flag.Bool("private", false, "ask for the token to read, too")
	flag.Parse()
	token := os.Getenv("TOKEN")
	if flag.NArg() != 1 || token == "" {
		log.Fatal("usage: TOKEN=secret forge [-listen ADDR] [-private] DIR")
	}
	repos, err := openStore(context.Background(), flag.Arg(0))
	if err != nil {
		log.Fatal(err)
	}
	log.Printf("serving at http://%s", *listen)
	server := &http.Server{Addr: *listen, Handler: newForge(repos, access{token, *private}), ReadHeaderTimeout: time.Minute}
	log.Fatal(server.ListenAndServe()) // Stop it at any time: an acknowledged push is durable.
}

// newForge serves git at /NAME.git, and pages everywhere else.
func newForge(repos *store, rules access) http.Handler {
	pages := newPages(repos)
	git := &wire.Server{
		Repos:  repos,
		Create: repos.Create,
		Authorize: func(_ context.Context, req *wire.Request) error {
			if !rules.admit(req.HTTP, req.Push) {
				return wire.ErrUnauthorized
			}
			if !validName.MatchString(req.Repo) {
				return fmt.Errorf("%w: a repository's name must match %s", wire.ErrForbidden, validName)
			}
			return nil
		},
		BeforePush: protectDefaultBranch,
		AfterPush:  repos.AfterPush,
		Logger:     slog.Default(),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		first, rest, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		switch {
		case strings.HasSuffix(first, ".git") && rest != "":
			git.ServeHTTP(w, r)
		case rules.admit(r, false):
			pages.ServeHTTP(w, r)
		default:
			w.Header().Set("WWW-Authenticate", `Basic realm="git"`)
			http.Error(w, "Give the token as your password.", http.StatusUnauthorized)
		}
	})
}

// access says who may do what.
type access struct {
	token   string
	private bool // Reading needs the token too.
}

// admit reports whether a request may go ahead. The token may come as a bearer
// token, or as the password of any user name.
func (a access) admit(r *http.Request, write bool) bool {
	_, given, ok := r.BasicAuth()
	if !ok {
		given = strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	}
	return !write && !a.private || subtle.ConstantTimeCompare([]byte(given), []byte(a.token)) == 1
}

// protectDefaultBranch lets the branch that HEAD names move only forward.
func protectDefaultBranch(ctx context.Context, push *wire.IncomingPush) error {
	head, err := push.Repo.Ref(ctx, "HEAD")
	if err != nil {
		return err
	}
	for _, c := range push.Commands {
		if c.Err != nil || c.Name != head.Target || c.Old.IsZero() {
			continue
		}
		if c.New.IsZero() {
			c.Err = errors.New("a protected branch cannot be deleted")
			continue
		}
		forward, err := push.Repo.IsAncestor(ctx, c.Old, c.New)
		if err != nil {
			return err
		}
		if !forward {
			c.Err = errors.New("a protected branch cannot be rewritten")
		}
	}
	return nil
}
