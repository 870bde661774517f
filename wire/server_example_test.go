package wire_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

func ExampleServer() {
	repo, err := storage.InitMemory(context.Background(), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()
	web := httptest.NewServer(&wire.Server{Repos: wire.Single(repo)})
	defer web.Close()

	for _, service := range []string{"git-upload-pack", "git-receive-pack"} {
		response, err := http.Get(web.URL + "/app.git/info/refs?service=" + service)
		if err != nil {
			log.Fatal(err)
		}
		_, _ = io.Copy(io.Discard, response.Body)
		response.Body.Close()
		fmt.Println(service, response.Status)
	}
	// Output:
	// git-upload-pack 200 OK
	// git-receive-pack 403 Forbidden
}

func ExampleServer_ServeStream() {
	ctx := context.Background()
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{Branch: "trunk"})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()

	server := &wire.Server{Repos: wire.Single(repo)}
	request := strings.NewReader("0013command=ls-refs" + "0001" + "000bsymrefs" + "000aunborn" + "0000")
	if err := server.ServeStream(ctx, &wire.Request{Protocol: "version=2", Stateless: true}, request, os.Stdout); err != nil {
		log.Fatal(err)
	}
	// Output:
	// 002funborn HEAD symref-target:refs/heads/trunk
	// 0000
}
