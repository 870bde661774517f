// Package s3odb keeps external blobs in an S3-compatible bucket.
//
// A blob is stored as it is, at PREFIX/v1/NAMESPACE/ID: v1 is the version of
// this layout, and the id is the checksum. Large blobs go up in parts, three
// of 8 MiB at a time. Give the bucket a lifecycle rule that ends incomplete
// uploads, because a killed process cannot.
//
// Put succeeds only after a further request has shown the blob in the bucket.
// When the server throttles, all of the store's requests pause.
//
// What [Options] leave open comes from the environment: AWS_ENDPOINT_URL_S3 or
// AWS_ENDPOINT_URL; AWS_REGION or AWS_DEFAULT_REGION; AWS_ACCESS_KEY_ID,
// AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN. What is still open comes from the
// profile that AWS_PROFILE names in AWS's config and credentials files: its
// endpoint_url, region and addressing_style, and its keys, role, single sign-on
// or credential_process. Last comes the web identity in
// AWS_WEB_IDENTITY_TOKEN_FILE.
//
// Credentials that are configured and cannot be had are an error. With none
// configured, requests are anonymous. The account must be allowed to list the
// prefix, or S3 will not say that a key is missing.
package s3odb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"

	"github.com/gitkeel/gitkeel/internal/odbio"
	"github.com/gitkeel/gitkeel/internal/s3client"
	"github.com/gitkeel/gitkeel/object"
)

// Options configures [Open].
type Options struct {
	// Endpoint is the server, as http[s]://HOST[:PORT]. The default is Amazon's.
	Endpoint string

	// Region is the bucket's. Without one, the server is asked.
	Region string

	// AccessKey, SecretKey and SessionToken are fixed credentials.
	AccessKey, SecretKey, SessionToken string

	// InstanceRole takes credentials from the role of the machine or container.
	// Only this, or a profile's credential_source, makes the store contact a
	// metadata service.
	InstanceRole bool

	// Transport makes the requests, those for credentials included.
	Transport http.RoundTripper
}

// Store is one namespace in a bucket. It is an external.Backend for blobs.
type Store struct {
	bucket *s3client.Bucket
	prefix string
}

// Open returns a namespace, which may be any text, of the store at
// "s3://BUCKET/PREFIX". The URL's parameters region=NAME and
// credentials=instance set Region and InstanceRole. With credentials=anonymous,
// requests are unsigned whatever the environment holds. With
// addressing_style=virtual they name the bucket in the host name, and with
// addressing_style=path in the path. Open makes no request.
func Open(ctx context.Context, url, namespace string, opts *Options) (*Store, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	bucket, err := s3client.Open(url, (*s3client.Options)(opts))
	if err != nil {
		return nil, err
	}
	return (&Store{bucket: bucket}).Namespace(namespace), nil
}

// Namespace returns another namespace at the same URL, which shares the
// connections of s.
func (s *Store) Namespace(name string) *Store {
	return &Store{s.bucket, s.bucket.Prefix + "v1/" + odbio.Folder(name) + "/"}
}

// Close drops idle connections.
func (s *Store) Close() error {
	s.bucket.Close()
	return nil
}

func (s *Store) key(id object.ID) string { return s.prefix + id.String() }

func blob(id object.ID, size int64) object.Info {
	return object.Info{ID: id, Type: object.TypeBlob, Size: size}
}

// Get implements external.Backend. A download that breaks off is resumed.
func (s *Store) Get(ctx context.Context, id object.ID) (*object.Reader, error) {
	body, size, err := s.bucket.Download(ctx, s.key(id))
	if errors.Is(err, s3client.ErrNoKey) {
		return nil, &object.NotFoundError{ID: id}
	}
	if err != nil {
		return nil, fmt.Errorf("get %w", err)
	}
	return &object.Reader{Info: blob(id, size), ReadCloser: body}, nil
}

// Put implements external.Backend.
func (s *Store) Put(ctx context.Context, info object.Info, r io.Reader) error {
	if info.Type != object.TypeBlob {
		return fmt.Errorf("put %s: S3 holds only blobs: %w", info.ID, errors.ErrUnsupported)
	}
	if err := s.bucket.Upload(ctx, s.key(info.ID), info.Size, odbio.Exact(ctx, info, r)); err != nil {
		return fmt.Errorf("put %s: %w", info.ID, err)
	}
	return nil
}

// Delete implements external.Backend.
func (s *Store) Delete(ctx context.Context, id object.ID) error {
	err := s.bucket.Client.RemoveObject(ctx, s.bucket.Name, s.key(id), minio.RemoveObjectOptions{})
	err = s.bucket.Explain(ctx, s.key(id), err)
	if err != nil && !errors.Is(err, s3client.ErrNoKey) {
		return fmt.Errorf("delete %w", err)
	}
	return nil
}

// List implements external.Backend. It ignores keys that are not ids.
func (s *Store) List(ctx context.Context) iter.Seq2[object.Info, error] { return s.listAfter(ctx, "") }

// listAfter lists the blobs whose keys sort after key, in order of id.
func (s *Store) listAfter(ctx context.Context, key string) iter.Seq2[object.Info, error] {
	return odbio.Seq(ctx, func(emit func(object.Info) error) error {
		opts := minio.ListObjectsOptions{Prefix: s.prefix, StartAfter: key, Recursive: true}
		for entry := range s.bucket.Client.ListObjectsIter(ctx, s.bucket.Name, opts) {
			if entry.Err != nil {
				return fmt.Errorf("list %s: %w", s.bucket.URL(s.prefix), entry.Err)
			}
			id, err := object.ParseID(strings.TrimPrefix(entry.Key, s.prefix))
			if err != nil || s.key(id) != entry.Key {
				continue
			}
			if err := emit(blob(id, entry.Size)); err != nil {
				return err
			}
		}
		return ctx.Err()
	})
}
