// Backend keeps a repository's large files in a store of its own making.
//
// The store is a map. Swap in a client of your own service, and keep the test.
package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"
	"log"
	"strings"
	"sync"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
)

// shelf is an external.Backend.
type shelf struct {
	items sync.Map // From object.ID to item.
}

type item struct {
	info    object.Info
	content []byte
}

func (s *shelf) Stat(ctx context.Context, ids []object.ID) (held []object.Info, err error) {
	for _, id := range ids {
		if it, ok := s.items.Load(id); ok {
			held = append(held, it.(item).info)
		}
	}
	return held, ctx.Err()
}

func (s *shelf) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	it, ok := s.items.Load(id)
	if !ok {
		return nil, &object.NotFoundError{ID: id}
	}
	return &object.Reader{Info: it.(item).info, ReadCloser: io.NopCloser(bytes.NewReader(it.(item).content))}, nil
}

func (s *shelf) Put(ctx context.Context, info object.Info, r io.Reader) error {
	// Nothing may become visible unless all of the content came.
	content, err := io.ReadAll(object.Verify(info, r))
	if err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	s.items.Store(info.ID, item{info, content})
	return nil
}

func (s *shelf) List(ctx context.Context) iter.Seq2[object.Info, error] {
	return func(yield func(object.Info, error) bool) {
		for _, it := range s.items.Range {
			if err := ctx.Err(); err != nil {
				yield(object.Info{}, err)
				return
			}
			if !yield(it.(item).info, nil) {
				return
			}
		}
	}
}

func (s *shelf) Delete(ctx context.Context, id object.ID) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.items.Delete(id)
	return nil
}

func main() {
	ctx, store := context.Background(), new(shelf)
	repo, err := storage.InitMemory(ctx, &storage.InitOptions{Options: storage.Options{
		ODBs:   []storage.ODB{{Name: "shelf", Backend: store}},
		Config: []string{"odb.shelf.minSize=1k"},
	}})
	if err != nil {
		log.Fatal(err)
	}
	defer repo.Close()

	for _, size := range []int{10, 10_000} {
		if _, err := repo.WriteBlob(ctx, "file", int64(size), strings.NewReader(strings.Repeat("x", size))); err != nil {
			log.Fatal(err)
		}
	}
	for info, err := range store.List(ctx) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println("on the shelf: a", info.Type, "of", info.Size, "bytes")
	}
}
