package s3odb_test

import (
	"context"
	"fmt"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/object"
)

func Example() {
	// A stand-in for S3 that shows what it is asked, and describes what was put.
	var put atomic.Pointer[http.Request]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Println(r.Method, r.URL.Path)
		if r.Method == http.MethodPut {
			put.Store(r)
			return
		}
		maps.Copy(w.Header(), put.Load().Header)
		w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
	}))
	defer server.Close()

	ctx := context.Background()
	odb, err := s3odb.Open(ctx, "s3://media/git?addressing_style=path", "app", &s3odb.Options{
		Endpoint: server.URL, Region: "us-east-1", AccessKey: "key", SecretKey: "secret",
	})
	if err != nil {
		log.Fatal(err)
	}
	defer odb.Close()

	id, _ := object.SHA1.Hash(object.TypeBlob, []byte("hello\n"))
	if err := odb.Put(ctx, object.Info{ID: id, Type: object.TypeBlob, Size: 6}, strings.NewReader("hello\n")); err != nil {
		log.Fatal(err)
	}
	// Output:
	// PUT /media/git/v1/ns-app/ce013625030ba8dba906f756967f9e9ca394464a
	// HEAD /media/git/v1/ns-app/ce013625030ba8dba906f756967f9e9ca394464a
}
