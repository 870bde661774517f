package external

import "context"

// RecordStore is a further ability of a [Backend]: its store keeps small named
// records beside the objects. Package storage keeps two things there: the
// store's id, so that it can refuse an empty or foreign store at the same
// address, and a list of the repositories that use each namespace, so that
// pruning spares what any of them needs. A backend without records gets neither
// protection. A wrapper around a backend should pass these methods on.
//
// Records belong to the whole store: all its namespaces show the same ones. A
// name is "FOLDER/NAME", where FOLDER may have slashes. Each element has only
// the characters a to z, 0 to 9 and '-'.
//
// If the caller may not use the records, the error matches [io/fs.ErrPermission].
// Package storage then warns and goes on, unless it needs to read an id that it knows.
type RecordStore interface {
	// GetRecord returns a record's content. If there is no such record, the
	// error matches [io/fs.ErrNotExist].
	GetRecord(ctx context.Context, name string) ([]byte, error)

	// PutRecord durably creates or replaces a record. Readers see all of the
	// new content or none of it.
	PutRecord(ctx context.Context, name string, content []byte) error

	// ListRecords returns the full names of the records that are directly in a
	// folder, in order. A folder that was never used is empty.
	ListRecords(ctx context.Context, folder string) ([]string, error)

	// DeleteRecord removes a record, if it is there.
	DeleteRecord(ctx context.Context, name string) error
}
