package s3client

import (
	"context"
	"fmt"
	"io"

	"github.com/minio/minio-go/v7"
)

// Download opens a key whose content never changes, and returns its size. If
// the connection breaks, the reader carries on from where it was.
func (b *Bucket) Download(ctx context.Context, key string) (io.ReadCloser, int64, error) {
	body, info, _, err := b.Client.GetObject(ctx, b.Name, key, minio.GetObjectOptions{})
	if err != nil {
		return nil, 0, b.Explain(ctx, key, err)
	}
	if info.Size < 0 {
		_ = body.Close()
		return nil, 0, fmt.Errorf("%s: the server sent no length", b.URL(key))
	}
	return &download{ctx: ctx, bucket: b, key: key, body: body, size: info.Size}, info.Size, nil
}

// A download reads one object, over as many connections as it takes.
type download struct {
	ctx          context.Context
	bucket       *Bucket
	key          string
	body         io.ReadCloser
	offset, size int64
	err          error // Once set, every Read returns it.
}

func (d *download) Read(p []byte) (int, error) {
	for attempt := 1; d.err == nil; attempt++ {
		n, err := d.body.Read(p)
		d.offset += int64(n)
		if d.offset >= d.size {
			d.err = io.EOF
		}
		if n > 0 || err == nil || d.err != nil {
			return n, d.err
		}
		if attempt < attempts && d.ctx.Err() == nil {
			err = d.resume()
		}
		if err == io.EOF {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			d.err = fmt.Errorf("%s: after %d of %d bytes: %w", d.bucket.URL(d.key), d.offset, d.size, err)
		}
	}
	return 0, d.err
}

// resume replaces a broken body with a request for the bytes that are left.
func (d *download) resume() error {
	var opts minio.GetObjectOptions
	opts.Set("Range", fmt.Sprintf("bytes=%d-", d.offset))
	body, info, _, err := d.bucket.Client.GetObject(d.ctx, d.bucket.Name, d.key, opts)
	if err != nil {
		return err
	}
	_ = d.body.Close()
	d.body = body
	if info.Size != d.size-d.offset {
		return fmt.Errorf("the server sent %d bytes for the rest", info.Size)
	}
	return nil
}

func (d *download) Close() error {
	d.err = io.ErrClosedPipe
	return d.body.Close()
}
