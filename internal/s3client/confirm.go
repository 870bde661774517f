package s3client

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"github.com/minio/minio-go/v7"
)

// ErrNotStored means that the server answers, but lacks a key that it should
// hold, or holds something else there.
var ErrNotStored = errors.New("the S3 server does not hold what was uploaded")

// Confirm asks the server whether key exists and has the given size. If the
// server says that it does not, the error matches [ErrNotStored]. Any other
// error leaves the question open. Success costs one HEAD request.
func (b *Bucket) Confirm(ctx context.Context, key string, size int64) error {
	_, err := b.statWithSize(ctx, key, size)
	return err
}

func (b *Bucket) statWithSize(ctx context.Context, key string, size int64) (minio.ObjectInfo, error) {
	info, err := b.Client.StatObject(ctx, b.Name, key, minio.StatObjectOptions{})
	err = b.Explain(ctx, key, err)
	switch {
	case errors.Is(err, ErrNoKey):
		return info, fmt.Errorf("%s: %w: the key is missing", b.URL(key), ErrNotStored)
	case err != nil:
		return info, err
	case info.Size != size:
		return info, fmt.Errorf("%s: %w: the key has %d bytes, not %d", b.URL(key), ErrNotStored, info.Size, size)
	}
	return info, nil
}

// tagHeader is the metadata in which an object carries its upload's tag.
const tagHeader = "X-Amz-Meta-Gitkeel-Upload"

// A receipt records what one upload sent, for comparison with what the server
// holds afterwards.
type receipt struct {
	tag      string // Random. It tells this upload from all others to the key.
	size     int64
	partSize int64    // Of every part but the last.
	partSums []string // The SHA-256 of each part, in hex.
}

func newReceipt(size int64) *receipt {
	partSize := max(minPart, size/maxParts+1)
	parts := (size-1)/partSize + 1
	return &receipt{tag: rand.Text(), size: size, partSize: partSize, partSums: make([]string, parts)}
}

// putOptions returns the options that store the tag with the object.
func (r *receipt) putOptions() minio.PutObjectOptions {
	return minio.PutObjectOptions{UserMetadata: map[string]string{tagHeader: r.tag}, DisableContentSha256: true}
}

// confirmUpload fails unless key holds what was sent.
func (b *Bucket) confirmUpload(ctx context.Context, key string, sent *receipt) error {
	info, err := b.statWithSize(ctx, key, sent.size)
	if err != nil {
		return err
	}
	if info.Metadata.Get(tagHeader) == sent.tag {
		return nil
	}
	// The object is another upload's. That may be a concurrent one of the same
	// content, or a damaged old one that ours failed to replace. Only the bytes
	// can tell: an ETag stays the same when a server's disk spoils them.
	return b.compareContent(ctx, key, sent)
}

func (b *Bucket) compareContent(ctx context.Context, key string, sent *receipt) error {
	body, _, err := b.Download(ctx, key)
	if errors.Is(err, ErrNoKey) {
		return fmt.Errorf("%s: %w: the key is missing", b.URL(key), ErrNotStored)
	}
	if err != nil {
		return err
	}
	defer body.Close()
	for _, want := range sent.partSums {
		sum := sha256.New()
		if _, err := io.Copy(sum, io.LimitReader(body, sent.partSize)); err != nil {
			return err
		}
		if hex.EncodeToString(sum.Sum(nil)) != want {
			return fmt.Errorf("%s: %w: the key has other content", b.URL(key), ErrNotStored)
		}
	}
	return nil
}
