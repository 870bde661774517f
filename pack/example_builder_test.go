package pack_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"strings"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
)

func ExampleBuilder() {
	blobs := map[object.ID]string{}
	builder := pack.NewBuilder(object.SHA1, func(_ context.Context, id object.ID) (*object.Reader, error) {
		return &object.Reader{
			Info:       object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(blobs[id]))},
			ReadCloser: io.NopCloser(strings.NewReader(blobs[id])),
		}, nil
	}, nil)

	draft := strings.Repeat("All work and no play.\n", 20)
	for _, text := range []string{draft, draft + "The end.\n"} {
		id, err := object.SHA1.Hash(object.TypeBlob, []byte(text))
		if err != nil {
			log.Fatal(err)
		}
		blobs[id] = text
		builder.Add(object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(text))}, pack.NameHint(0, []byte("novel.txt")))
	}

	var out bytes.Buffer
	stats, err := builder.Write(context.Background(), &out)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(stats.Objects, "objects,", stats.Deltas, "delta")
	// Output: 2 objects, 1 delta
}
