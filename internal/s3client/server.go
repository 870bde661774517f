package s3client

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// addressingStyles say where a request names its bucket: "virtual" in the host
// name, and "path" in the path. "auto" is virtual for the large providers that
// minio-go knows, and path for all other servers.
var addressingStyles = map[string]minio.BucketLookupType{
	"virtual": minio.BucketLookupDNS,
	"path":    minio.BucketLookupPath,
	"auto":    minio.BucketLookupAuto,
}

// A server says where a bucket's requests go.
type server struct {
	endpoint   *url.URL
	region     string // If it is empty, the server is asked.
	addressing minio.BucketLookupType
}

func findServer(place *bucketURL, opts *Options) (*server, error) {
	address := cmp.Or(opts.Endpoint, endpointFromEnvironment("s3"))
	selected, err := selectedProfile()
	if errors.Is(err, errMalformed) && address == "" {
		return nil, err // The part that cannot be read may name the server.
	}
	if err != nil {
		// A user who gives keys needs no profile. Any other hears of the fault
		// at the first request, which cannot get its credentials.
		selected = new(profile)
	}
	if address == "" {
		address, err = selected.endpoint("s3")
		if err != nil {
			return nil, err
		}
	}
	s := &server{region: cmp.Or(opts.Region, place.region, regionFromEnvironment())}
	s.endpoint, err = parseEndpoint(cmp.Or(address, "https://s3.amazonaws.com"))
	if err != nil {
		return nil, err
	}
	// A profile's region is the user's default, and a bucket may be elsewhere.
	// Amazon's main endpoint knows where, except in the separate partitions.
	if region := selected.settings["region"]; address != "" || inSeparatePartition(region) {
		s.region = cmp.Or(s.region, region)
	}
	s.addressing, err = chooseAddressing(place, selected, s.endpoint)
	return s, err
}

func chooseAddressing(place *bucketURL, selected *profile, endpoint *url.URL) (minio.BucketLookupType, error) {
	name := cmp.Or(place.addressing, selected.settings["s3.addressing_style"], selected.settings["addressing_style"], "auto")
	style, known := addressingStyles[name]
	if !known {
		return 0, fmt.Errorf("%s: addressing_style is %q, not virtual, path or auto", selected, name)
	}
	fitsHostName := net.ParseIP(endpoint.Hostname()) == nil && s3utils.CheckValidBucketNameStrict(place.bucket) == nil
	switch {
	case style != minio.BucketLookupDNS || fitsHostName:
		return style, nil
	case place.addressing == "":
		return minio.BucketLookupPath, nil // A profile's preference covers only the buckets that allow it.
	}
	return 0, fmt.Errorf("addressing_style=virtual: %s.%s cannot be a host name", place.bucket, endpoint.Hostname())
}

func parseEndpoint(text string) (*url.URL, error) {
	malformed := errors.New("an endpoint, as in AWS_ENDPOINT_URL or a profile's endpoint_url, has the form http[s]://HOST[:PORT]")
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, malformed
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, malformed
	}
	return u, nil
}

// endpointFromEnvironment returns the address that variables give to an AWS
// service, such as "s3" or "sts". It is empty if they give none.
func endpointFromEnvironment(service string) string {
	return cmp.Or(os.Getenv("AWS_ENDPOINT_URL_"+strings.ToUpper(service)), os.Getenv("AWS_ENDPOINT_URL"))
}

func regionFromEnvironment() string {
	return cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
}

// inSeparatePartition reports whether a region is in China or GovCloud, which
// share no endpoint with Amazon's other regions.
func inSeparatePartition(region string) bool {
	return strings.HasPrefix(region, "cn-") || strings.HasPrefix(region, "us-gov-")
}
