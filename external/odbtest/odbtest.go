// Package odbtest checks that a backend keeps the contract of
// [external.Backend], and measures it.
//
// [Run] gives each of its subtests a new, empty backend. A subtest puts objects,
// some from sources that fail or have the wrong size, and then checks that Get,
// Stat and List all agree on what is there. [RunNamespaces] checks that the
// namespaces of one store stay apart, and [Benchmark] times Put, Get and Stat.
//
//	func TestBucket(t *testing.T) {
//		odbtest.Run(t, func(t testing.TB) external.Backend { return newBucket(t) }, nil)
//	}
package odbtest

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gitkeel/gitkeel/external"
	"github.com/gitkeel/gitkeel/object"
)

// Options says what to expect of a backend.
type Options struct {
	// Format is that of the ids. Run the suite once for each that the backend takes.
	Format object.Format

	// NoDelete says that Delete is unsupported.
	NoDelete bool

	// BlobsOnly says that putting any other type is unsupported.
	BlobsOnly bool
}

// Run runs the suite as subtests. For each, newBackend returns an empty backend
// and arranges its cleanup. If that is an [external.RecordStore], its records are
// checked too.
func Run(t *testing.T, newBackend func(testing.TB) external.Backend, opts *Options) {
	for _, test := range []struct {
		name string
		run  func(suite)
	}{
		{"Missing", suite.missing},
		{"Contents", suite.contents},
		{"Types", suite.types},
		{"Many", suite.many},
		{"PutAgain", suite.putAgain},
		{"FailedPut", suite.failedPut},
		{"Delete", suite.delete},
		{"OpenReaders", suite.openReaders},
		{"Cancel", suite.cancel},
		{"Concurrent", suite.concurrent},
		{"Records", suite.records},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(suite{t, newBackend(t), *cmp.Or(opts, &Options{})}) })
	}
}

// RunNamespaces checks that the namespaces of one empty store cannot reach each
// other, and that what was put is there when a namespace is opened again. The
// backends must support Delete.
func RunNamespaces(t *testing.T, open func(namespace string) external.Backend) {
	names := []string{
		"", "a", "A", "ab", "a/", "a/b", "/a", "a/../a", ".", "..", "../a", "a\x00", "\x01a", "a ", "%61", "\xff",
		"é", "e\u0301", "con", "tmp", "shared", "ns-a", "?#&", string(bytes.Repeat([]byte("long"), 500)),
	}
	common := suite{TB: t}.blob([]byte("in every namespace"))
	for _, name := range names {
		s := suite{TB: t, backend: open(name)}
		s.holds()
		s.lacks(common)
		s.put(common, s.blob([]byte(name)))
	}
	for _, name := range names {
		s := suite{TB: t, backend: open(name)}
		s.holds(common, s.blob([]byte(name)))
		s.check(s.backend.Delete(t.Context(), common.ID))
	}
}

type suite struct {
	testing.TB
	backend external.Backend
	opts    Options
}

type sample struct {
	object.Info
	content []byte
}

func noise(seed, size int) []byte {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], uint64(seed))
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

func (s suite) sample(t object.Type, content []byte) sample {
	id, err := s.opts.Format.Hash(t, content)
	s.check(err)
	return sample{object.Info{ID: id, Type: t, Size: int64(len(content))}, content}
}

func (s suite) blob(content []byte) sample { return s.sample(object.TypeBlob, content) }

func (s suite) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s suite) tryPut(o sample) error {
	return s.backend.Put(s.Context(), o.Info, bytes.NewReader(o.content))
}

func (s suite) put(objects ...sample) {
	s.Helper()
	for _, o := range objects {
		s.check(s.tryPut(o))
	}
}

func (s suite) tryGet(o sample) error {
	r, err := s.backend.Get(s.Context(), o.ID)
	if err != nil {
		return err
	}
	return readRest(r, o, 0)
}

// readRest reads r to its end and closes it. It fails unless r describes o and
// yields o's content from offset on.
func readRest(r *object.Reader, o sample, offset int) error {
	content, err := io.ReadAll(r)
	if err := errors.Join(err, r.Close()); err != nil {
		return err
	}
	if r.Info != o.Info || !bytes.Equal(content, o.content[offset:]) {
		return fmt.Errorf("got %v with %d bytes, which is not the object %v", r.Info, offset+len(content), o.Info)
	}
	return nil
}

// holds checks that the backend has exactly these objects, by every method.
func (s suite) holds(objects ...sample) {
	s.Helper()
	var want, listed []object.Info
	ids := []object.ID{s.blob([]byte("never put")).ID}
	for _, o := range objects {
		s.check(s.tryGet(o))
		want, ids = append(want, o.Info), append(ids, o.ID)
	}
	found, err := s.backend.Stat(s.Context(), ids)
	s.check(err)
	s.same("Stat", found, want)
	for info, err := range s.backend.List(s.Context()) {
		s.check(err)
		listed = append(listed, info)
	}
	s.same("List", listed, want)
}

func (s suite) same(method string, got, want []object.Info) {
	s.Helper()
	byID := func(a, b object.Info) int { return a.ID.Compare(b.ID) }
	slices.SortFunc(got, byID)
	slices.SortFunc(want, byID)
	if !slices.Equal(got, want) {
		s.Fatalf("%s gave %v, want %v", method, got, want)
	}
}

func (s suite) lacks(o sample) {
	s.Helper()
	if err := s.tryGet(o); !errors.Is(err, object.ErrNotFound) {
		s.Fatalf("Get of absent %s: %v, want object.ErrNotFound", o.ID, err)
	}
	found, err := s.backend.Stat(s.Context(), []object.ID{o.ID})
	s.check(err)
	s.same("Stat", found, nil)
}
