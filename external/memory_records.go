package external

import "context"

// GetRecord implements [RecordStore].
func (m *Memory) GetRecord(ctx context.Context, name string) ([]byte, error) {
	return m.records.GetRecord(ctx, name)
}

// PutRecord implements [RecordStore].
func (m *Memory) PutRecord(ctx context.Context, name string, content []byte) error {
	return m.records.PutRecord(ctx, name, content)
}

// ListRecords implements [RecordStore].
func (m *Memory) ListRecords(ctx context.Context, folder string) ([]string, error) {
	return m.records.ListRecords(ctx, folder)
}

// DeleteRecord implements [RecordStore].
func (m *Memory) DeleteRecord(ctx context.Context, name string) error {
	return m.records.DeleteRecord(ctx, name)
}
