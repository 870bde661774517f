package storage_test

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/refs"
	"github.com/gitkeel/gitkeel/storage"
)

// exampleRepository returns a repository in memory with two commits on main.
func exampleRepository(ctx context.Context) *storage.Repository {
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{
		Options: storage.Options{Config: []string{"user.name=Ada", "user.email=ada@example.com"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, req := range []*storage.CommitRequest{
		{Message: "Start", Changes: []storage.Change{
			{Path: "README", Content: strings.NewReader("Hello\n")},
			{Path: "notes.txt", Content: strings.NewReader("Buy milk\n")},
		}},
		{Message: "Tidy up", Changes: []storage.Change{
			{Path: "README", Content: strings.NewReader("Hello, world\n")},
			{Path: "notes.txt", Delete: true},
			{Path: "docs/notes.txt", Content: strings.NewReader("Buy milk\n")},
		}},
	} {
		if _, err := repo.Commit(ctx, req); err != nil {
			log.Fatal(err)
		}
	}
	return repo
}

// Read a file as it was in an earlier commit.
func ExampleRepository_FS() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	files, err := repo.FS(ctx, "main~1")
	if err != nil {
		log.Fatal(err)
	}
	readme, err := fs.ReadFile(files, "README")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(readme))
	// Output: Hello
}

// Stream a file, however large it is.
func ExampleRepository_Read() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	id, err := repo.Resolve(ctx, "main:docs/notes.txt")
	if err != nil {
		log.Fatal(err)
	}
	blob, err := repo.Read(ctx, id)
	if err != nil {
		log.Fatal(err)
	}
	defer blob.Close()
	fmt.Println(blob.Type, blob.Size)
	if _, err := io.Copy(os.Stdout, blob); err != nil {
		log.Fatal(err)
	}
	// Output:
	// blob 9
	// Buy milk
}

// Setting Parent keeps an edit from overwriting one that its author has not seen.
func ExampleRepository_Commit() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	seen, err := repo.Resolve(ctx, "main")
	if err != nil {
		log.Fatal(err)
	}
	for _, name := range []string{"Ada", "Grace"} {
		_, err := repo.Commit(ctx, &storage.CommitRequest{
			Branch:  "main",
			Parent:  seen,
			Author:  object.Signature{Name: name, Email: "team@example.com"},
			Message: "Sign the README",
			Changes: []storage.Change{{Path: "README", Content: strings.NewReader("By " + name + "\n")}},
		})
		switch {
		case errors.Is(err, refs.ErrConflict):
			fmt.Println(name, "must look again: the branch has moved")
		case err != nil:
			log.Fatal(err)
		default:
			fmt.Println(name, "has committed")
		}
	}
	// Output:
	// Ada has committed
	// Grace must look again: the branch has moved
}

func ExampleRepository_Log() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	for commit, err := range repo.Log(ctx, &storage.LogOptions{Paths: []string{"README"}, Limit: 10}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s\n", commit.Author.Name, strings.TrimSpace(commit.Message))
	}
	// Output:
	// Ada: Tidy up
	// Ada: Start
}

func ExampleRepository_Diff() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	before, err := repo.Resolve(ctx, "main~1")
	if err != nil {
		log.Fatal(err)
	}
	after, err := repo.Resolve(ctx, "main")
	if err != nil {
		log.Fatal(err)
	}
	diffs, err := repo.Diff(ctx, before, after, nil)
	if err != nil {
		log.Fatal(err)
	}
	for _, d := range diffs {
		switch {
		case d.From.ID.IsZero():
			fmt.Println("added", d.To.Path)
		case d.To.ID.IsZero():
			fmt.Println("deleted", d.From.Path)
		case d.From.Path != d.To.Path:
			fmt.Println("renamed", d.From.Path, "to", d.To.Path)
		default:
			fmt.Println("changed", d.To.Path)
		}
	}
	// Output:
	// changed README
	// renamed notes.txt to docs/notes.txt
}

// Each update says what value it expects the ref to have.
func ExampleRepository_UpdateRefs() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	tip, err := repo.Resolve(ctx, "main")
	if err != nil {
		log.Fatal(err)
	}
	parent, err := repo.Resolve(ctx, "main~1")
	if err != nil {
		log.Fatal(err)
	}
	// Move the last commit from main to a new branch. Both refs change, or neither.
	tx := refs.Transaction{Updates: []refs.Update{
		{Name: "refs/heads/draft", New: tip}, // Without Old, the ref must not exist.
		{Name: "refs/heads/main", Old: tip, New: parent},
	}}
	if err := repo.UpdateRefs(ctx, tx); err != nil {
		log.Fatal(err)
	}
	err = repo.UpdateRefs(ctx, tx)
	fmt.Println("a second time conflicts:", errors.Is(err, refs.ErrConflict))

	for ref, err := range repo.Refs(ctx, "refs/heads/") {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(ref.Name, "has the last commit:", ref.ID == tip)
	}
	// Output:
	// a second time conflicts: true
	// refs/heads/draft has the last commit: true
	// refs/heads/main has the last commit: false
}

func ExampleRepository_Tag() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	tip, err := repo.Resolve(ctx, "main")
	if err != nil {
		log.Fatal(err)
	}
	id, err := repo.Tag(ctx, &storage.TagRequest{Name: "v1.0", Target: tip, Message: "The first release"})
	if err != nil {
		log.Fatal(err)
	}
	tag, err := repo.ReadTag(ctx, id)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s is a tag of a %s: %s", tag.Name, tag.TargetType, tag.Message)
	// Output: v1.0 is a tag of a commit: The first release
}

func ExampleRepository_Archive() {
	ctx := context.Background()
	repo := exampleRepository(ctx)
	defer repo.Close()

	var archive bytes.Buffer
	if err := repo.Archive(ctx, &archive, "main", &storage.ArchiveOptions{Prefix: "project/"}); err != nil {
		log.Fatal(err)
	}
	entries := tar.NewReader(&archive)
	for {
		entry, err := entries.Next()
		if err == io.EOF {
			break
		}
		if err != nil {
			log.Fatal(err)
		}
		if entry.Typeflag == tar.TypeReg {
			fmt.Println(entry.Name, entry.Size)
		}
	}
	// Output:
	// project/README 13
	// project/docs/notes.txt 9
}
