// Package storeid tells one store from another, and who uses each.
//
// A path or a URL says only where a store was last seen. A disk may be
// unmounted, or a bucket of the same name may be on another server. So each
// store gets a random id, which it keeps among its records (see
// external.RecordStore). Whoever uses the store remembers the id in a [Binding],
// and looks for it before writing or deleting.
//
// The id is the name of a record, "ids/ID", and a store may have several. Two
// processes that make one store at the same moment therefore need no lock: the
// store answers to both ids.
//
// A store also lists the repositories that use each namespace: see [User].
package storeid

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/gitkeel/gitkeel/external"
)

const idFolder = "ids"

// New returns a random id, for a store, a repository or a namespace.
func New() string { return strings.ToLower(rand.Text()) }

// Find returns an id of a store, or "" if it has none.
func Find(ctx context.Context, store external.RecordStore) (string, error) {
	names, err := store.ListRecords(ctx, idFolder)
	if err != nil || len(names) == 0 {
		return "", err
	}
	return path.Base(names[0]), nil
}

// Assign makes a store answer to an id, besides any that it has.
func Assign(ctx context.Context, store external.RecordStore, id string) error {
	if id == "" || strings.Trim(id, "abcdefghijklmnopqrstuvwxyz0123456789") != "" {
		return fmt.Errorf("%q is not the id of a store", id)
	}
	return store.PutRecord(ctx, idFolder+"/"+id, encode("store"))
}

// FindOrAssign returns an id of a store, and first gives it one if it has none.
func FindOrAssign(ctx context.Context, store external.RecordStore) (string, error) {
	id, err := Find(ctx, store)
	if err != nil || id != "" {
		return id, err
	}
	id = New()
	if err := Assign(ctx, store, id); err != nil {
		return "", err
	}
	return id, nil
}

// confirmedRecord exists in a store that an operator has made or accepted by hand.
const confirmedRecord = "flags/confirmed"

// Confirm records that an operator wants this store to be used, even by a repository
// that lacks blobs which an earlier store may have held.
func Confirm(ctx context.Context, store external.RecordStore) error {
	return store.PutRecord(ctx, confirmedRecord, encode("confirmed"))
}

// IsConfirmed reports whether Confirm has been called for a store.
func IsConfirmed(ctx context.Context, store external.RecordStore) (bool, error) {
	return hasRecord(ctx, store, confirmedRecord)
}

// Has reports whether a store answers to an id.
func Has(ctx context.Context, store external.RecordStore, id string) (bool, error) {
	return hasRecord(ctx, store, idFolder+"/"+id)
}

func hasRecord(ctx context.Context, store external.RecordStore, name string) (bool, error) {
	_, err := store.GetRecord(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// Require returns nil if the store at a URL answers to an id. If it does not,
// the error is a *[WrongStoreError]. Any other error means that it cannot tell.
func Require(ctx context.Context, store external.RecordStore, url, id string) error {
	ok, err := Has(ctx, store, id)
	if ok || err != nil {
		return err
	}
	found, err := Find(ctx, store)
	if err != nil {
		return err
	}
	return &WrongStoreError{URL: url, Expected: id, Found: found}
}

// WrongStoreError means that the store at a URL is not the one that was used before.
type WrongStoreError struct {
	URL      string
	Expected string
	Found    string // Empty if there is no store, or one without an id.
}

// Error says what was expected, and how to go on.
func (e *WrongStoreError) Error() string {
	adopt := fmt.Sprintf("gitkeel odb init --id %s %s", e.Expected, ShellWord(e.URL))
	if e.Found == "" {
		return fmt.Sprintf("expected the store %s at %s, but it is not there. Mount or restore it, or correct the URL if it has moved. "+
			"If it is lost for good, start an empty one in its place with: %s", e.Expected, e.URL, adopt)
	}
	return fmt.Sprintf("expected the store %s at %s, but the store there is %s. Mount or restore the expected one, or correct the URL. "+
		"To use this one instead, copy the expected one's blobs into it if you have them, and run: %s", e.Expected, e.URL, e.Found, adopt)
}

// ShellWord quotes text, where it needs that, for a command that an error suggests.
func ShellWord(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_./:"
	if text != "" && strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
