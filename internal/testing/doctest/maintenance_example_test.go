package doctest_test

import (
	"context"
	"log"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/refs/pebblerefs"
	"github.com/gitkeel/gitkeel/storage"
)

func Example_moveRefsToPebble() {
	ctx := context.Background()
	files, err := refs.OpenFiles(ctx, "app.git", object.SHA1, nil)
	if err != nil {
		log.Fatal(err)
	}
	db, err := pebblerefs.Open(ctx, "refs.db", nil)
	if err != nil {
		log.Fatal(err)
	}
	if err := refs.Copy(ctx, db.Namespace("app"), files); err != nil {
		log.Fatal(err)
	}
	// Set core.repositoryFormatVersion=1 and extensions.refStorage=external in app.git/config.
	repo, err := storage.Open(ctx, "app.git", &storage.Options{Refs: db.Namespace("app")})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	defer repo.Close()
}
