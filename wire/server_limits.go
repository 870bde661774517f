package wire

import "time"

// Limits bound what clients can cost. Zero selects a field's default, and a
// negative value lifts the limit. A refusal names the field.
//
// Two of git's keys in a repository's config also apply: http.maxRequestBuffer to
// the RequestBytes of a fetch, and receive.maxInputSize to PushBytes. A key
// replaces the field's default. If the field is set, the key can only lower it.
type Limits struct {
	Requests     int           // Requests that are served at once. The default is 1,024.
	Idle         time.Duration // How long one read or write may wait for the client. The default is 10 minutes.
	RequestBytes int64         // One request after gunzip, without a pushed pack. The default is 128 MiB.
	PushBytes    int64         // One pushed pack. The default is 64 GiB.
	Wants        int           // Objects or refs that one request asks for. The default is 2,097,152.
	Haves        int           // Haves in one request, and likewise shallow commits. The default is 1,048,576.
	Prefixes     int           // Prefixes in one ls-refs. The default is 262,144.
	Commands     int           // Refs that one push updates. The default is 1,048,576.

	// TotalRequestBytes bounds the sum of the requests that are served at once.
	// The first 256 KiB of each do not count. The default is 256 MiB.
	TotalRequestBytes int64

	// CacheBytes is the memory for replies that identical fetches share. One reply
	// gets at most a quarter of it. The default is 128 MiB. If it is negative,
	// fetches share nothing.
	CacheBytes int64
}
