// Package object names git objects and reads and writes their content.
//
// An object is a [Type] and some content, and its [ID] is the hash of both. Ids
// are SHA-1, computed with collision detection, or SHA-256. A [Hasher] computes an
// id, and [Verify] checks content against one while it is read.
//
// A blob's content has no structure. [ParseCommit], [ParseTree] and [ParseTag]
// read the other types as leniently as git does, and keep every byte: encoding
// what was parsed gives the original, however oddly it was written, and so the
// same id. [Check] is strict, and reports what "git fsck" would.
//
// A walk over many objects uses [CommitLinks] and [TreeScanner] instead, which
// read only what a walk needs and avoid allocation.
package object

import (
	"errors"
	"fmt"
	"io"
	"strconv"
)

// Type is the kind of an object. The values are those of the pack format.
type Type uint8

// The object types.
const (
	TypeCommit Type = 1 + iota
	TypeTree
	TypeBlob
	TypeTag
)

var typeNames = [...]string{TypeCommit: "commit", TypeTree: "tree", TypeBlob: "blob", TypeTag: "tag"}

// ParseType reads a type's name: "commit", "tree", "blob" or "tag".
func ParseType(name string) (Type, error) {
	for t := TypeCommit; t <= TypeTag; t++ {
		if name == typeNames[t] {
			return t, nil
		}
	}
	return 0, fmt.Errorf("unknown object type %.40q", []byte(name))
}

// Valid reports whether t is one of the four object types.
func (t Type) Valid() bool { return TypeCommit <= t && t <= TypeTag }

// String returns the type's name as git spells it.
func (t Type) String() string {
	if !t.Valid() {
		return "type " + strconv.Itoa(int(t))
	}
	return typeNames[t]
}

// Info describes an object without its content.
type Info struct {
	ID   ID
	Type Type
	Size int64
}

// Reader streams one object's content. The caller closes it. It is not safe
// for concurrent use.
type Reader struct {
	Info
	io.ReadCloser
}

var (
	// ErrNotFound means that a lookup worked and the object is not there.
	// A lookup that failed never matches it.
	ErrNotFound = errors.New("object not found")

	// ErrCorrupt means that an object, or a file that holds or indexes
	// objects, is malformed or does not match its hash or checksum.
	ErrCorrupt = errors.New("corrupt data")
)

// NotFoundError names the object that is absent. It matches [ErrNotFound].
type NotFoundError struct {
	ID ID
}

// Error names the object.
func (e *NotFoundError) Error() string { return "object " + e.ID.String() + " not found" }

// Unwrap returns [ErrNotFound].
func (e *NotFoundError) Unwrap() error { return ErrNotFound }

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}
