package storage_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"strings"
	"time"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

func ExampleRepository_GC() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	if _, err := repo.Write(ctx, object.TypeBlob, -1, strings.NewReader("no commit names this")); err != nil {
		log.Fatal(err)
	}
	// By default, an unreachable object is kept for two weeks.
	stats, err := repo.GC(ctx, &storage.GCOptions{Prune: "now"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("packed:", stats.Packed, "pruned:", stats.Pruned)
	// Output: packed: 8 pruned: 1
}

func ExampleRepository_Fsck() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	// Write does not check what it is given.
	if _, err := repo.Write(ctx, object.TypeCommit, -1, strings.NewReader("not a commit")); err != nil {
		log.Fatal(err)
	}
	for problem, err := range repo.Fsck(ctx, nil) {
		if err != nil {
			log.Fatal(err) // The check could not finish.
		}
		if problem.Severity == object.Error {
			fmt.Println("damaged:", problem.Object)
		}
	}
	// Output: damaged: ab55e253ace57b9617f1cef0c73dd396c65e6aa1
}

// Route blobs by their size. The package's example routes them by their path.
func ExampleRepository_WriteBlob() {
	ctx := context.Background()
	bucket := external.NewMemory()
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{Options: storage.Options{
		ODBs:   []storage.ODB{{Name: "large", Backend: bucket}},
		Config: []string{"odb.large.minSize=1k"},
	}})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()

	for _, size := range []int{100, 5000} {
		id, err := repo.WriteBlob(ctx, "data.bin", int64(size), strings.NewReader(strings.Repeat("x", size)))
		if err != nil {
			log.Fatal(err)
		}
		held, err := bucket.Stat(ctx, []object.ID{id})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(size, "bytes, in the bucket:", len(held) == 1)
	}
	// Output:
	// 100 bytes, in the bucket: false
	// 5000 bytes, in the bucket: true
}

// Move files that were committed before there was an ODB.
func ExampleRepository_Offload() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	// For a repository in memory, this directory is in memory too.
	if err := repo.AttachODB(ctx, "texts", "dir:../blobs", nil); err != nil {
		log.Fatal(err)
	}
	_, err := repo.Commit(ctx, &storage.CommitRequest{
		Message: "Keep text files in the ODB",
		Changes: []storage.Change{{Path: ".gitattributes", Content: strings.NewReader("*.txt odb=texts\n")}},
	})
	if err != nil {
		log.Fatal(err)
	}
	moved, err := repo.Offload(ctx, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("moved", moved.Objects, "blob of", moved.Bytes, "bytes")

	// History reads as it did before.
	files, err := repo.FS(ctx, "main~2")
	if err != nil {
		log.Fatal(err)
	}
	notes, err := fs.ReadFile(files, "notes.txt")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(notes))
	// Output:
	// moved 1 blob of 9 bytes
	// Buy milk
}

// One call marks an unused blob, and a call after the grace period deletes it.
func ExampleRepository_PruneODB() {
	ctx := context.Background()
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{Options: storage.Options{
		ODBs:   []storage.ODB{{Name: "media", Backend: external.NewMemory()}},
		Config: []string{"odb.media.minSize=1"},
	}})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()
	if _, err := repo.WriteBlob(ctx, "a.jpg", -1, strings.NewReader("never committed")); err != nil {
		log.Fatal(err)
	}

	opts := &storage.PruneODBOptions{
		Grace:   time.Millisecond,            // The default is two weeks.
		Sharers: []*storage.Repository{repo}, // No other repository uses this store.
	}
	for range 2 {
		result, err := repo.PruneODB(ctx, "media", opts)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println("marked:", len(result.Marked), "deleted:", len(result.Deleted))
		time.Sleep(2 * opts.Grace)
	}
	// Output:
	// marked: 1 deleted: 0
	// marked: 0 deleted: 1
}

// Call Unfork before deleting a fork that shares an ODB.
func ExampleRepository_Unfork() {
	ctx := context.Background()
	opts := storage.Options{ODBs: []storage.ODB{{Name: "media", Backend: external.NewMemory()}}}
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{Options: opts})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()
	fork, err := repo.Fork(ctx, "fork.git", &storage.ForkOptions{Options: opts})
	if err != nil {
		log.Fatal(err)
	}
	defer fork.Close()

	alone := &storage.PruneODBOptions{Sharers: []*storage.Repository{repo}}
	_, err = repo.PruneODB(ctx, "media", alone)
	fmt.Println("pruning asks for the fork:", errors.Is(err, storage.ErrSharedODB))

	if err := fork.Unfork(ctx, repo); err != nil {
		log.Fatal(err)
	}
	_, err = repo.PruneODB(ctx, "media", alone)
	fmt.Println("after Unfork:", err)
	// Output:
	// pruning asks for the fork: true
	// after Unfork: <nil>
}
