package s3client

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// A bucketURL is a parsed s3:// URL. A parameter that it lacks is empty.
type bucketURL struct {
	bucket      string
	prefix      string // Empty, or ends in a slash.
	region      string
	credentials string // "instance" or "anonymous".
	addressing  string // A key of addressingStyles.
}

// parseURL checks and splits a URL. Its errors quote only those parts that
// cannot hold a secret.
func parseURL(rawURL string) (*bucketURL, error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Scheme != "s3" || u.Host == "" || u.Fragment != "" {
		return nil, errors.New("an S3 URL has the form s3://BUCKET/PREFIX")
	}
	if u.User != nil {
		return nil, errors.New("an S3 URL holds no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	if s3utils.CheckValidBucketName(u.Host) != nil || u.Port() != "" {
		return nil, fmt.Errorf("%q is not the name of a bucket; a server's address goes in AWS_ENDPOINT_URL", u.Host)
	}
	place := &bucketURL{bucket: u.Host}
	if prefix := strings.Trim(u.Path, "/"); prefix != "" {
		if !fs.ValidPath(prefix) || prefix == "." {
			return nil, fmt.Errorf(`the S3 prefix %q is not UTF-8, or has an element that is empty, "." or ".."`, prefix)
		}
		place.prefix = prefix + "/"
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errors.New("the parameters of the S3 URL are malformed")
	}
	for key := range query {
		value := query.Get(key)
		_, isStyle := addressingStyles[value]
		switch {
		case key == "region":
			place.region = value
		case key == "credentials" && (value == "instance" || value == "anonymous"):
			place.credentials = value
		case key == "addressing_style" && isStyle:
			place.addressing = value
		default:
			return nil, fmt.Errorf("bad parameter %q: an S3 URL takes region=NAME, credentials=instance|anonymous and addressing_style=virtual|path|auto", key)
		}
	}
	return place, nil
}
