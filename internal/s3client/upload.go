package s3client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"
)

const (
	minPart  = 8 << 20
	maxParts = 10_000 // S3's limit. Above 78 GiB it makes parts larger.
	inFlight = 3      // Parts in memory at once.
)

// Upload stores the size bytes of r, in parts if they are many. Nothing appears
// unless r ends cleanly there. The server checks each part's hashes, and a
// failed request is made again.
func (b *Bucket) Upload(ctx context.Context, key string, size int64, r io.Reader) error {
	if size > minPart {
		return b.Explain(ctx, key, b.uploadParts(ctx, key, size, r))
	}
	data, err := readPart(nil, r, size, true)
	if err != nil {
		return err
	}
	md5Sum, shaSum := sums(data)
	_, err = b.Client.PutObject(ctx, b.Name, key, bytes.NewReader(data), size, md5Sum, shaSum, minio.PutObjectOptions{DisableContentSha256: true})
	return b.Explain(ctx, key, err)
}

func (b *Bucket) uploadParts(ctx context.Context, key string, size int64, r io.Reader) (err error) {
	upload, err := b.Client.NewMultipartUpload(ctx, b.Name, key, minio.PutObjectOptions{})
	if err != nil {
		return err
	}
	defer func() {
		if err != nil { // Or the parts would be paid for until a lifecycle rule ends them.
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
			defer cancel()
			_ = b.Client.AbortMultipartUpload(ctx, b.Name, key, upload)
		}
	}()

	partSize := max(minPart, size/maxParts+1)
	parts := make([]minio.CompletePart, (size-1)/partSize+1)
	free := make(chan []byte, inFlight)
	for range inFlight {
		free <- nil
	}
	group, sending := errgroup.WithContext(ctx)
	for i := range parts {
		data := <-free
		if err = sending.Err(); err == nil {
			data, err = readPart(data, r, min(partSize, size-int64(i)*partSize), i == len(parts)-1)
		}
		if err != nil {
			break
		}
		group.Go(func() error {
			defer func() { free <- data }()
			opts := minio.PutObjectPartOptions{DisableContentSha256: true}
			opts.Md5Base64, opts.Sha256Hex = sums(data)
			part, err := b.Client.PutObjectPart(sending, b.Name, key, upload, i+1, bytes.NewReader(data), int64(len(data)), opts)
			parts[i] = minio.CompletePart{PartNumber: i + 1, ETag: part.ETag}
			return err
		})
	}
	if err := cmp.Or(group.Wait(), err); err != nil {
		return err
	}
	_, err = b.Client.CompleteMultipartUpload(ctx, b.Name, key, upload, parts, minio.PutObjectOptions{})
	return err
}

// readPart reads size bytes into buf, which grows only as they arrive.
func readPart(buf []byte, r io.Reader, size int64, last bool) ([]byte, error) {
	for buf = buf[:0]; int64(len(buf)) < size; {
		start, n := len(buf), int(min(size-int64(len(buf)), minPart))
		buf = slices.Grow(buf, n)[:start+n]
		if _, err := io.ReadFull(r, buf[start:]); err == io.EOF {
			return nil, io.ErrUnexpectedEOF
		} else if err != nil {
			return nil, err
		}
	}
	if last {
		if _, err := io.ReadFull(r, make([]byte, 1)); err != io.EOF {
			return nil, cmp.Or(err, errors.New("the content is longer than announced"))
		}
	}
	return buf, nil
}

func sums(data []byte) (md5Base64, sha256Hex string) {
	m, s := md5.Sum(data), sha256.Sum256(data)
	return base64.StdEncoding.EncodeToString(m[:]), hex.EncodeToString(s[:])
}
