package odbtest

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/gitkeel/gitkeel/external"
)

// records checks a backend that is an [external.RecordStore] too.
func (s suite) records() {
	store, ok := s.backend.(external.RecordStore)
	if !ok {
		return
	}
	ctx := s.Context()
	lists := func(folder string, want ...string) {
		s.Helper()
		got, err := store.ListRecords(ctx, folder)
		if err != nil || !slices.Equal(got, want) {
			s.Fatalf("ListRecords(%q) = %q, %v; want %q", folder, got, err, want)
		}
	}
	lacks := func(name string) {
		s.Helper()
		if _, err := store.GetRecord(ctx, name); !errors.Is(err, fs.ErrNotExist) {
			s.Fatalf("GetRecord(%q) of an absent record: %v", name, err)
		}
	}
	lists("a")
	lacks("a/1")
	s.check(store.DeleteRecord(ctx, "a/1"))

	for _, name := range []string{"a/2", "a/1", "a/b/3", "ab/4"} {
		s.check(store.PutRecord(ctx, name, []byte("first")))
	}
	s.check(store.PutRecord(ctx, "a/1", []byte("second")))
	if got, err := store.GetRecord(ctx, "a/1"); err != nil || string(got) != "second" {
		s.Fatalf("GetRecord of a replaced record = %q, %v", got, err)
	}
	lists("a", "a/1", "a/2")
	lists("a/b", "a/b/3")
	s.holds() // A record is no object.

	s.check(store.DeleteRecord(ctx, "a/1"))
	lacks("a/1")
	lists("a", "a/2")
	if store.PutRecord(ctx, "a/../b", nil) == nil {
		s.Fatal("PutRecord took a name that leaves its folder")
	}
}
