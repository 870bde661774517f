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
	"fmt"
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
//
// A server that restarts during an upload can report success and hold nothing.
// So Upload ends with one more request, which looks at the key. If the key does
// not hold the content, the error matches [ErrNotStored].
func (b *Bucket) Upload(ctx context.Context, key string, size int64, r io.Reader) error {
	if size < 0 {
		return fmt.Errorf("%s: an upload needs a size", b.URL(key))
	}
	send := b.uploadWhole
	if size > minPart {
		send = b.uploadParts
	}
	sent := newReceipt(size)
	if err := send(ctx, key, sent, r); err != nil {
		return fmt.Errorf("%s: %w", b.URL(key), b.noteAnonymous(err))
	}
	return b.confirmUpload(ctx, key, sent)
}

func (b *Bucket) uploadWhole(ctx context.Context, key string, sent *receipt, r io.Reader) error {
	data, err := readPart(nil, r, sent.size, true)
	if err != nil {
		return err
	}
	md5Sum, shaSum := sums(data)
	sent.partSums = []string{shaSum}
	_, err = b.Client.PutObject(ctx, b.Name, key, bytes.NewReader(data), sent.size, md5Sum, shaSum, sent.putOptions())
	return err
}

func (b *Bucket) uploadParts(ctx context.Context, key string, sent *receipt, r io.Reader) error {
	upload, err := b.Client.NewMultipartUpload(ctx, b.Name, key, sent.putOptions())
	if err != nil {
		return err
	}
	parts, err := b.sendParts(ctx, key, upload, sent, r)
	if err != nil {
		b.abort(ctx, key, upload)
		return err
	}
	_, err = b.Client.CompleteMultipartUpload(ctx, b.Name, key, upload, parts, minio.PutObjectOptions{})
	if minio.ToErrorResponse(err).Code == minio.NoSuchUpload {
		// An earlier attempt may have completed the upload and lost its answer.
		// The look at the key that follows will tell.
		return nil
	}
	if err != nil {
		b.abort(ctx, key, upload)
	}
	return err
}

// sendParts reads the parts from r in order, and sends several at a time.
func (b *Bucket) sendParts(ctx context.Context, key, upload string, sent *receipt, r io.Reader) ([]minio.CompletePart, error) {
	parts := make([]minio.CompletePart, len(sent.partSums))
	buffers := make(chan []byte, inFlight)
	for range inFlight {
		buffers <- nil
	}
	group, groupCtx := errgroup.WithContext(ctx)
	for i := range parts {
		buffer := <-buffers
		if err := groupCtx.Err(); err != nil {
			return nil, cmp.Or(group.Wait(), err)
		}
		size := min(sent.partSize, sent.size-int64(i)*sent.partSize)
		data, err := readPart(buffer, r, size, i == len(parts)-1)
		if err != nil {
			return nil, cmp.Or(group.Wait(), err)
		}
		group.Go(func() error {
			defer func() { buffers <- data }()
			opts := minio.PutObjectPartOptions{DisableContentSha256: true}
			opts.Md5Base64, opts.Sha256Hex = sums(data)
			sent.partSums[i] = opts.Sha256Hex
			part, err := b.Client.PutObjectPart(groupCtx, b.Name, key, upload, i+1, bytes.NewReader(data), size, opts)
			parts[i] = minio.CompletePart{PartNumber: i + 1, ETag: part.ETag}
			return err
		})
	}
	return parts, group.Wait()
}

// abort drops the parts of a failed upload, even if ctx has ended. Otherwise
// they would be paid for until a lifecycle rule removes them.
func (b *Bucket) abort(ctx context.Context, key, upload string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_ = b.Client.AbortMultipartUpload(ctx, b.Name, key, upload)
}

// readPart reads size bytes into buf, which grows only as they arrive. After the
// last part, r must be at its end.
func readPart(buf []byte, r io.Reader, size int64, last bool) ([]byte, error) {
	buf = buf[:0]
	for int64(len(buf)) < size {
		start, n := len(buf), int(min(size-int64(len(buf)), minPart))
		buf = slices.Grow(buf, n)[:start+n]
		_, err := io.ReadFull(r, buf[start:])
		if err == io.EOF {
			return nil, io.ErrUnexpectedEOF
		}
		if err != nil {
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
