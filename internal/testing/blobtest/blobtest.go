// Package blobtest has helpers for the backends' own tests. They take a blob's
// content and work out its SHA-1 id, so that a test can put, read or expect a
// blob in one line.
package blobtest

import (
	"bytes"
	"context"
	"io"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/object"
)

// Info describes a blob in SHA-1.
func Info(content []byte) object.Info {
	id, _ := object.SHA1.Hash(object.TypeBlob, content)
	return object.Info{ID: id, Type: object.TypeBlob, Size: int64(len(content))}
}

// TryPut stores a blob.
func TryPut(ctx context.Context, b external.Backend, content []byte) error {
	return b.Put(ctx, Info(content), bytes.NewReader(content))
}

// Put stores a blob or ends the test.
func Put(t testing.TB, b external.Backend, content []byte) object.ID {
	t.Helper()
	Check(t, TryPut(t.Context(), b, content))
	return Info(content).ID
}

// Get reads an object without checking its hash.
func Get(ctx context.Context, b external.Backend, id object.ID) ([]byte, error) {
	r, err := b.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

// Expect ends the test unless a backend yields a blob.
func Expect(t testing.TB, b external.Backend, content []byte) {
	t.Helper()
	if got, err := Get(t.Context(), b, Info(content).ID); err != nil || !bytes.Equal(got, content) {
		t.Fatalf("got %.40q, %v; want %.40q", got, err, content)
	}
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
