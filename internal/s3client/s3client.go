// Package s3client turns an s3:// URL and the usual AWS_* variables into a
// client for one part of a bucket.
package s3client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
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

	own  *http.Transport           // Nil if the caller gave one.
	seen atomic.Pointer[time.Time] // When the bucket was last known to exist.
}

// Open reads "s3://BUCKET/PREFIX", which may have the parameters region=NAME
// and credentials=instance. It makes no request. The URL cannot name an
// endpoint: it may come from a repository's config, and must not be able to
// direct the user's credentials elsewhere.
func Open(rawURL string, opts *Options) (*Bucket, error) {
	o := *cmp.Or(opts, &Options{})
	b, err := parseURL(rawURL, &o)
	if err != nil {
		return nil, err
	}
	endpoint, err := parseEndpoint(cmp.Or(o.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	if err != nil {
		return nil, err
	}
	secure := endpoint.Scheme == "https"
	creds, err := findCredentials(o)
	if err != nil {
		return nil, err
	}
	if o.Transport == nil {
		if b.own, err = minio.DefaultTransport(secure); err != nil {
			return nil, err
		}
		o.Transport = b.own
	}
	b.Client, err = minio.NewCore(endpoint.Host, &minio.Options{
		Creds:      creds,
		Secure:     secure,
		Region:     cmp.Or(o.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
		Transport:  &pacer{next: o.Transport},
		MaxRetries: attempts,
	})
	if err != nil {
		return nil, fmt.Errorf("the S3 endpoint %s: %w", endpoint, err)
	}
	return b, nil
}

// parseURL quotes no URL that it has not found free of secrets.
func parseURL(rawURL string, o *Options) (*Bucket, error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Scheme != "s3" || u.Host == "" || u.Fragment != "" {
		return nil, errors.New("an S3 URL has the form s3://BUCKET/PREFIX")
	}
	if u.User != nil {
		return nil, errors.New("an S3 URL holds no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	if err := s3utils.CheckValidBucketName(u.Host); err != nil || u.Port() != "" {
		return nil, fmt.Errorf("%q is not the name of a bucket; a server's address goes in AWS_ENDPOINT_URL", u.Host)
	}
	b := &Bucket{Name: u.Host}
	if prefix := strings.Trim(u.Path, "/"); prefix != "" {
		if !fs.ValidPath(prefix) || prefix == "." {
			return nil, fmt.Errorf(`the S3 prefix %q is not UTF-8, or has an element that is empty, "." or ".."`, prefix)
		}
		b.Prefix = prefix + "/"
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errors.New("the parameters of the S3 URL are malformed")
	}
	for key := range query {
		switch value := query.Get(key); {
		case key == "region":
			o.Region = cmp.Or(o.Region, value)
		case key == "credentials" && value == "instance":
			o.InstanceRole = true
		default:
			return nil, fmt.Errorf("bad parameter %q: an S3 URL takes region=NAME and credentials=instance", key)
		}
	}
	return b, nil
}

func parseEndpoint(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, errors.New("an S3 endpoint, as in AWS_ENDPOINT_URL, has the form http[s]://HOST[:PORT]")
	}
	return u, nil
}

func findCredentials(o Options) (*credentials.Credentials, error) {
	if o.AccessKey == "" && o.SecretKey == "" {
		if o.InstanceRole {
			return credentials.NewIAM(os.Getenv("AWS_EC2_METADATA_SERVICE_ENDPOINT")), nil
		}
		o.AccessKey, o.SecretKey = os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY")
		o.SessionToken = os.Getenv("AWS_SESSION_TOKEN")
	}
	switch {
	case o.AccessKey != "" && o.SecretKey != "":
		return credentials.NewStaticV4(o.AccessKey, o.SecretKey, o.SessionToken), nil
	case o.AccessKey != "" || o.SecretKey != "":
		return nil, errors.New("S3 needs both an access key (AWS_ACCESS_KEY_ID) and a secret key (AWS_SECRET_ACCESS_KEY)")
	case os.Getenv("AWS_PROFILE") != "":
		return credentials.NewFileAWSCredentials("", ""), nil
	}
	// A chain falls back to anonymous access, which serves for a public bucket.
	return credentials.NewChainCredentials([]credentials.Provider{&credentials.FileAWSCredentials{}}), nil
}

// URL names a key in messages.
func (b *Bucket) URL(key string) string { return "s3://" + b.Name + "/" + key }

// Close drops idle connections.
func (b *Bucket) Close() {
	if b.own != nil {
		b.own.CloseIdleConnections()
	}
}

// ErrNoKey means that the bucket is there and the key is not.
var ErrNoKey = errors.New("no such key")

// Explain names the key in an error from the client, and makes a miss match
// [ErrNoKey]. A missing bucket or a stray web server answers as for a miss, so
// that is believed only if a listing has worked in the last minute.
func (b *Bucket) Explain(ctx context.Context, key string, err error) error {
	if err == nil {
		return nil
	}
	if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
		err = cmp.Or(b.Check(ctx), ErrNoKey)
	}
	return fmt.Errorf("%s: %w", b.URL(key), err)
}

// Check fails unless the prefix can be listed, or could in the last minute.
func (b *Bucket) Check(ctx context.Context) error {
	if seen := b.seen.Load(); seen != nil && time.Since(*seen) < time.Minute {
		return nil
	}
	for entry := range b.Client.ListObjectsIter(ctx, b.Name, minio.ListObjectsOptions{Prefix: b.Prefix, MaxKeys: 1}) {
		if entry.Err != nil {
			return entry.Err
		}
		break
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	b.seen.Store(new(time.Now()))
	return nil
}
