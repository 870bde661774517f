package pebbleodb

import "context"

// The records are plain files beside the database, not keys in it. They can then
// be read while the database has failed, and they tell which directory is at the
// path now.

// GetRecord implements external.RecordStore.
func (d *store) GetRecord(ctx context.Context, name string) ([]byte, error) {
	return d.records.GetRecord(ctx, name)
}

// PutRecord implements external.RecordStore.
func (d *store) PutRecord(ctx context.Context, name string, content []byte) error {
	return d.records.PutRecord(ctx, name, content)
}

// ListRecords implements external.RecordStore.
func (d *store) ListRecords(ctx context.Context, folder string) ([]string, error) {
	return d.records.ListRecords(ctx, folder)
}

// DeleteRecord implements external.RecordStore.
func (d *store) DeleteRecord(ctx context.Context, name string) error {
	return d.records.DeleteRecord(ctx, name)
}
