package doctest_test

import (
	"context"
	"fmt"
	"log"

	"github.com/gitkeel/gitkeel/storage"
)

func printLog(ctx context.Context, repo *storage.Repository) error {
	for commit, err := range repo.Log(ctx, &storage.LogOptions{Paths: []string{"docs"}, Limit: 20}) {
		if err != nil {
			return err
		}
		fmt.Println(commit.ID, commit.Author.Name)
	}
	return nil
}

func Example_fromGoGit() {
	ctx := context.Background()
	repo, err := storage.Discover(ctx, ".", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()
	if err := printLog(ctx, repo); err != nil {
		log.Print(err)
	}
}
