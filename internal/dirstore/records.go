package dirstore

import "context"

// GetRecord implements external.RecordStore.
func (s *Store) GetRecord(ctx context.Context, name string) ([]byte, error) {
	return s.records.GetRecord(ctx, name)
}

// PutRecord implements external.RecordStore.
func (s *Store) PutRecord(ctx context.Context, name string, content []byte) error {
	return s.records.PutRecord(ctx, name, content)
}

// ListRecords implements external.RecordStore.
func (s *Store) ListRecords(ctx context.Context, folder string) ([]string, error) {
	return s.records.ListRecords(ctx, folder)
}

// DeleteRecord implements external.RecordStore.
func (s *Store) DeleteRecord(ctx context.Context, name string) error {
	return s.records.DeleteRecord(ctx, name)
}
