package server

import (
	"context"
	"time"

	"github.com/gitkeel/gitkeel/wire/internal/server/request"
)

// A lifted limit gets one of these values, which no client reaches.
const (
	unlimitedCount = 1<<31 - 1
	unlimitedInt64 = 1 << 62
)

// Limits bound what clients can cost. It converts from wire.Limits, which
// documents the fields.
type Limits struct {
	Requests          int
	Idle              time.Duration
	RequestBytes      int64
	PushBytes         int64
	Wants             int
	Haves             int
	Prefixes          int
	Commands          int
	TotalRequestBytes int64
	CacheBytes        int64
}

// withDefaults returns the limits that apply, given those that the application set.
func (l Limits) withDefaults() Limits {
	return Limits{
		Requests:          limitOr(l.Requests, 1<<10, unlimitedCount),
		Idle:              limitOr(l.Idle, 10*time.Minute, unlimitedInt64),
		RequestBytes:      limitOr(l.RequestBytes, 128<<20, unlimitedInt64),
		PushBytes:         limitOr(l.PushBytes, 64<<30, unlimitedInt64),
		Wants:             limitOr(l.Wants, 2<<20, unlimitedCount),
		Haves:             limitOr(l.Haves, 1<<20, unlimitedCount),
		Prefixes:          limitOr(l.Prefixes, 1<<18, unlimitedCount),
		Commands:          limitOr(l.Commands, 1<<20, unlimitedCount),
		TotalRequestBytes: limitOr(l.TotalRequestBytes, 256<<20, unlimitedInt64),
		CacheBytes:        limitOr(l.CacheBytes, 128<<20, 0),
	}
}

func limitOr[T ~int | ~int64](value, ifZero, ifNegative T) T {
	switch {
	case value == 0:
		return ifZero
	case value < 0:
		return ifNegative
	}
	return value
}

// requestLimits returns the limits within which the client's commands are read.
func (x *exchange) requestLimits(ctx context.Context) (request.Limits, error) {
	limits := x.Shared.limits
	maxBytes := limits.RequestBytes
	if x.req.HTTP != nil && !x.req.Push {
		var err error
		maxBytes, err = x.limitFromConfig(ctx, "http.maxRequestBuffer", x.Shared.given.RequestBytes, maxBytes)
		if err != nil {
			return request.Limits{}, err
		}
	}
	return request.Limits{
		Bytes:    maxBytes,
		Wants:    int64(limits.Wants),
		Haves:    int64(limits.Haves),
		Prefixes: int64(limits.Prefixes),
		Commands: int64(limits.Commands),
		Pool:     &x.Shared.requestPool,
	}, nil
}

// maxPackBytes returns the size of the largest pack that a push may bring.
func (x *exchange) maxPackBytes(ctx context.Context) (int64, error) {
	return x.limitFromConfig(ctx, "receive.maxInputSize", x.Shared.given.PushBytes, x.Shared.limits.PushBytes)
}

// limitFromConfig returns a limit as a key in the repository's config changes it.
// The key replaces the default. But if the application has set the limit, so that
// given is not zero, the key can only lower it.
func (x *exchange) limitFromConfig(ctx context.Context, key string, given, limit int64) (int64, error) {
	config, err := x.repo.Config(ctx)
	if err != nil {
		return 0, err
	}
	value, err := config.Int(key, 0)
	if err != nil {
		return 0, err
	}
	if value > 0 && (given == 0 || value < limit) {
		return min(value, unlimitedInt64), nil
	}
	return limit, nil
}
