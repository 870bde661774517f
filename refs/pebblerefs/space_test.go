package pebblerefs

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/gitkeel/gitkeel/internal/testing/pebbletest"
	"github.com/gitkeel/gitkeel/refs"
)

func TestFullDisk(t *testing.T) {
	disk := pebbletest.NewDisk(8 << 20)
	db := open(t, disk, nil)
	names := make([]string, 5000)
	for i := range names {
		names[i] = fmt.Sprint("refs/heads/", i)
	}
	check(t, create(t.Context(), db.Namespace("dropped"), names...))
	check(t, create(t.Context(), db.Namespace(""), "refs/heads/kept", "refs/heads/deleted"))
	check(t, db.Close())

	disk.Fill()
	db = open(t, disk, nil)
	s := db.Namespace("")
	if err := create(t.Context(), s, "refs/heads/new"); !errors.Is(err, syscall.ENOSPC) || count(t, s) != 2 {
		t.Fatalf("%d refs are listed, and creating one gives: %v", count(t, s), err)
	}
	check(t, s.Apply(t.Context(), refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/deleted", Old: id}}}))
	check(t, db.Drop(t.Context(), "dropped"))
	if count(t, s) != 1 || count(t, db.Namespace("dropped")) != 0 {
		t.Errorf("%d and %d refs are left", count(t, s), count(t, db.Namespace("dropped")))
	}

	disk.Unfill()
	check(t, create(t.Context(), s, "refs/heads/new"))
}
