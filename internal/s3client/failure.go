package s3client

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"

	"github.com/minio/minio-go/v7"
)

// A Failure is what an error says about the health of the S3 server.
type Failure int

const (
	// Other says nothing about the server's health. It covers no error at all, a
	// missing key, refused credentials and a caller that gave up.
	Other Failure = iota

	// Throttled means that the server is up and asked for fewer requests, in
	// every attempt. The request may be tried later, and others may well succeed.
	Throttled

	// Outage means that the server cannot be reached, or reports that it failed.
	Outage
)

// Classify sorts an error from a [Bucket] or its Client, however it is wrapped.
// ctx is the context of the call that failed: once it has ended, the server is
// not to blame.
func Classify(ctx context.Context, err error) Failure {
	if err == nil || ctx.Err() != nil {
		return Other
	}
	reply, _ := errors.AsType[minio.ErrorResponse](err)
	_, requestFailed := errors.AsType[*url.Error](err)
	_, connectionFailed := errors.AsType[*net.OpError](err)
	switch {
	case isThrottling(reply.StatusCode, reply.Code):
		return Throttled
	case reply.StatusCode >= 500 || reply.Code == minio.InternalError:
		return Outage // The completion of an upload can fail under the status 200.
	case requestFailed || connectionFailed:
		return Outage
	}
	return Other
}

// slowDownStatus stands for the error code in an answer that has no body.
const slowDownStatus = "503 Slow Down"

// throttlingCodes are the error codes with which servers ask for fewer requests.
var throttlingCodes = []string{
	"SlowDown", "SlowDownRead", "SlowDownWrite", "Throttling", "ThrottlingException",
	"RequestLimitExceeded", "RequestThrottled", "TooManyRequests", slowDownStatus,
}

func isThrottling(status int, code string) bool {
	return status == http.StatusTooManyRequests || slices.Contains(throttlingCodes, code)
}
