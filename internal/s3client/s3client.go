// Package s3client turns an s3:// URL and the user's AWS settings into a client
// for one part of a bucket.
//
// [Open] takes each setting from the first place that has it: [Options], the
// URL, the AWS_* variables, and the profile in AWS's config and credentials
// files. Credentials are fetched at the first request, and again before they
// expire. If any are configured and cannot be had, the request fails with the
// cause. It is never sent anonymously in that case.
//
// minio-go signs requests and repeats those that fail. This package adds what
// it takes to trust the answers. An upload counts only after a look at the key
// ([Bucket.Upload]). A key is missing only if the bucket is known to exist
// ([Bucket.Explain]). A server that throttles gets a pause from all requests,
// and is not taken for one that is down ([Classify]).
package s3client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// attempts is how often a request is made before its failure counts.
const attempts = 5

// Options override the environment. They mean what those of s3odb do.
type Options struct {
	Endpoint                           string
	Region                             string
	AccessKey, SecretKey, SessionToken string
	InstanceRole                       bool
	Transport                          http.RoundTripper
}

// Bucket is the part of a bucket below a prefix. Its methods take whole keys.
type Bucket struct {
	Client *minio.Core
	Name   string
	Prefix string // Empty, or ends in a slash.

	credentials  *credentialCache
	pacer        *pacer
	ownTransport *http.Transport           // Nil if the caller gave one.
	lastListed   atomic.Pointer[time.Time] // When the bucket was last known to exist.
}

// Open reads "s3://BUCKET/PREFIX", which may have the parameters region=NAME,
// credentials=instance|anonymous and addressing_style=virtual|path|auto. It makes
// no request. The URL cannot name an endpoint: it may come from a repository's
// config, and must not be able to direct the user's credentials elsewhere.
func Open(rawURL string, opts *Options) (*Bucket, error) {
	opts = cmp.Or(opts, &Options{})
	place, err := parseURL(rawURL)
	if err != nil {
		return nil, err
	}
	server, err := findServer(place, opts)
	if err != nil {
		return nil, err
	}
	source, err := chooseSource(place, opts)
	if err != nil {
		return nil, err
	}
	b := &Bucket{Name: place.bucket, Prefix: place.prefix, credentials: &credentialCache{source: source}}
	secure := server.endpoint.Scheme == "https"
	transport := opts.Transport
	if transport == nil {
		b.ownTransport, err = minio.DefaultTransport(secure)
		if err != nil {
			return nil, err
		}
		transport = b.ownTransport
	}
	b.pacer = &pacer{next: transport}
	b.Client, err = minio.NewCore(server.endpoint.Host, &minio.Options{
		Creds:        credentials.New(b.credentials),
		Secure:       secure,
		Region:       server.region,
		BucketLookup: server.addressing,
		Transport:    b.pacer,
		MaxRetries:   attempts,
	})
	if err != nil {
		return nil, fmt.Errorf("the S3 endpoint %s: %w", server.endpoint, err)
	}
	return b, nil
}

// URL names a key in messages.
func (b *Bucket) URL(key string) string { return "s3://" + b.Name + "/" + key }

// Close drops idle connections.
func (b *Bucket) Close() {
	if b.ownTransport != nil {
		b.ownTransport.CloseIdleConnections()
	}
}

// ErrNoKey means that the bucket is there and the key is not.
var ErrNoKey = errors.New("no such key")

// Explain names the key in an error from the client, and makes a miss match
// [ErrNoKey]. A missing bucket or a stray web server answers as for a miss, so
// a miss is believed only if a listing has worked in the last minute.
func (b *Bucket) Explain(ctx context.Context, key string, err error) error {
	if err == nil {
		return nil
	}
	if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
		err = cmp.Or(b.Check(ctx), ErrNoKey)
	}
	return fmt.Errorf("%s: %w", b.URL(key), b.noteAnonymous(err))
}

// noteAnonymous adds to the refusal of an unsigned request why it was unsigned.
func (b *Bucket) noteAnonymous(err error) error {
	if minio.ToErrorResponse(err).StatusCode != http.StatusForbidden || !b.credentials.anonymous.Load() {
		return err
	}
	return fmt.Errorf("%w (the request was anonymous: credentials come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "+
		"a profile in %s or %s, or credentials=instance in the URL)", err, credentialsPath(), configPath())
}

// Check fails unless the prefix can be listed, or could in the last minute.
func (b *Bucket) Check(ctx context.Context) error {
	if at := b.lastListed.Load(); at != nil && time.Since(*at) < time.Minute {
		return nil
	}
	for entry := range b.Client.ListObjectsIter(ctx, b.Name, minio.ListObjectsOptions{Prefix: b.Prefix, MaxKeys: 1}) {
		if entry.Err != nil {
			return b.noteAnonymous(entry.Err)
		}
		break
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	b.lastListed.Store(new(time.Now()))
	return nil
}
