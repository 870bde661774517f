package s3client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

const (
	fetchTimeout = time.Minute      // For one fetch of credentials, with all its steps.
	renewalRetry = 10 * time.Second // The wait after a renewal has failed.
)

// A source fetches credentials. It makes requests only through the given client,
// which has the bucket's transport.
//
// The Expiration of the result says how long it may be kept. Zero means for ever.
// A time that has passed means for one request.
type source func(*credentials.CredContext) (credentials.Value, error)

// A credentialCache is the credentials.Provider of a bucket. It keeps what its
// source returns, and renews that when four fifths of its life are over.
// minio-go calls its methods one at a time.
type credentialCache struct {
	source    source
	value     credentials.Value
	renewAt   time.Time   // Zero if the value never expires.
	anonymous atomic.Bool // Requests go unsigned.
}

func (c *credentialCache) IsExpired() bool {
	return !c.renewAt.IsZero() && !time.Now().Before(c.renewAt)
}

func (c *credentialCache) Retrieve() (credentials.Value, error) {
	return c.RetrieveWithCredContext(new(credentials.CredContext))
}

func (c *credentialCache) RetrieveWithCredContext(cc *credentials.CredContext) (credentials.Value, error) {
	ctx, cancel := context.WithTimeout(cmp.Or(cc.Context, context.Background()), fetchTimeout)
	defer cancel()
	value, err := c.source(&credentials.CredContext{Client: cc.Client, Context: ctx})
	now := time.Now()
	switch {
	case err != nil && now.Add(renewalRetry).Before(c.value.Expiration):
		c.renewAt = now.Add(renewalRetry) // The old credentials serve until then.
		return c.value, nil
	case errors.Is(err, fs.ErrNotExist):
		// A missing token file must not pass for a missing object.
		return credentials.Value{}, fmt.Errorf("get S3 credentials: %v", err)
	case err != nil:
		return credentials.Value{}, fmt.Errorf("get S3 credentials: %w", err)
	}
	c.value, c.renewAt = value, time.Time{}
	if !value.Expiration.IsZero() {
		c.renewAt = value.Expiration.Add(-max(0, value.Expiration.Sub(now)/5))
	}
	c.anonymous.Store(value.SignerType.IsAnonymous())
	return value, nil
}

// checkFetched names the origin of credentials in an error. It also refuses an
// answer without keys, with which minio-go would send unsigned requests.
func checkFetched(origin string, value credentials.Value, err error) (credentials.Value, error) {
	if err != nil {
		return credentials.Value{}, fmt.Errorf("%s: %w", origin, err)
	}
	if value.AccessKeyID == "" || value.SecretAccessKey == "" {
		return credentials.Value{}, fmt.Errorf("%s: the answer lacks an access key or a secret key", origin)
	}
	return value, nil
}
