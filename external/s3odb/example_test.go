package s3odb_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/gitkeel/gitkeel/external/s3odb"
	"github.com/gitkeel/gitkeel/object"
)

func Example() {
	// A stand-in for S3 that shows what it is asked.
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println(r.Method, r.URL.Path)
	}))
	defer server.Close()

	ctx := context.Background()
	odb, err := s3odb.Open(ctx, "s3://media/git", "app", &s3odb.Options{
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
	// Output: PUT /media/git/v1/ns-app/ce013625030ba8dba906f756967f9e9ca394464a
}
