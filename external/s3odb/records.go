package s3odb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/minio/minio-go/v7"

	"github.com/gitkeel/gitkeel/internal/recorddir"
	"github.com/gitkeel/gitkeel/internal/s3client"
)

// maxRecordSize bounds what a server can make GetRecord hold in memory.
const maxRecordSize = 1 << 20

// recordPrefix is where the records are. No namespace has a folder of this name.
func (s *Store) recordPrefix() string { return s.bucket.Prefix + "v1/" + recorddir.Folder + "/" }

// GetRecord implements external.RecordStore.
func (s *Store) GetRecord(ctx context.Context, name string) ([]byte, error) {
	if err := recorddir.CheckName(name); err != nil {
		return nil, err
	}
	key := s.recordPrefix() + name
	body, size, err := s.bucket.Download(ctx, key)
	if errors.Is(err, s3client.ErrNoKey) {
		return nil, fmt.Errorf("%s: %w", s.bucket.URL(key), fs.ErrNotExist)
	}
	if err != nil {
		return nil, fmt.Errorf("get %w", markDenied(err))
	}
	defer body.Close()
	if size > maxRecordSize {
		return nil, fmt.Errorf("%s has %d bytes, which is too many for a record", s.bucket.URL(key), size)
	}
	return io.ReadAll(body)
}

// PutRecord implements external.RecordStore.
func (s *Store) PutRecord(ctx context.Context, name string, content []byte) error {
	if err := recorddir.CheckName(name); err != nil {
		return err
	}
	return markDenied(s.bucket.Upload(ctx, s.recordPrefix()+name, int64(len(content)), bytes.NewReader(content)))
}

// ListRecords implements external.RecordStore.
func (s *Store) ListRecords(ctx context.Context, folder string) ([]string, error) {
	if err := recorddir.CheckName(folder); err != nil {
		return nil, err
	}
	prefix := s.recordPrefix() + folder + "/"
	var names []string
	for entry := range s.bucket.Client.ListObjectsIter(ctx, s.bucket.Name, minio.ListObjectsOptions{Prefix: prefix}) {
		if entry.Err != nil {
			return nil, fmt.Errorf("list %s: %w", s.bucket.URL(prefix), markDenied(entry.Err))
		}
		name := strings.TrimPrefix(entry.Key, s.recordPrefix())
		if recorddir.CheckName(name) == nil { // A folder's name ends in a slash, and fails.
			names = append(names, name)
		}
	}
	return names, ctx.Err()
}

// DeleteRecord implements external.RecordStore.
func (s *Store) DeleteRecord(ctx context.Context, name string) error {
	if err := recorddir.CheckName(name); err != nil {
		return err
	}
	key := s.recordPrefix() + name
	err := s.bucket.Client.RemoveObject(ctx, s.bucket.Name, key, minio.RemoveObjectOptions{})
	err = s.bucket.Explain(ctx, key, err)
	if err != nil && !errors.Is(err, s3client.ErrNoKey) {
		return fmt.Errorf("delete %w", err)
	}
	return nil
}

// markDenied makes an error match fs.ErrPermission if the account may not use the key.
func markDenied(err error) error {
	if reply, _ := errors.AsType[minio.ErrorResponse](err); reply.Code == minio.AccessDenied {
		return fmt.Errorf("%w: %w", fs.ErrPermission, err)
	}
	return err
}
