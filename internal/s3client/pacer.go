package s3client

import (
	"bytes"
	"context"
	"encoding/xml"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"time"
)

const (
	firstPause = 100 * time.Millisecond
	maxPause   = 5 * time.Second
)

// A pacer is a transport that holds back all of a bucket's requests after the
// server has asked for fewer. The client's own wait between attempts is not
// enough: it slows one request, while new ones keep the server overloaded.
//
// The pause triples for as long as the server goes on throttling, and any other
// answer resets it. The client makes the next attempt; the pacer only delays it.
type pacer struct {
	next http.RoundTripper

	mu       sync.Mutex
	pause    time.Duration // The length of the last pause, or zero after a reset.
	resumeAt time.Time     // The end of the last pause.
}

func (p *pacer) RoundTrip(req *http.Request) (*http.Response, error) {
	if err := p.wait(req.Context()); err != nil {
		if req.Body != nil {
			_ = req.Body.Close()
		}
		return nil, err
	}
	sentAt := time.Now()
	res, err := p.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if req.Method == http.MethodHead && res.StatusCode == http.StatusServiceUnavailable {
		// An answer to HEAD has no body to name the cause. S3's usual one is
		// throttling. The client takes this text for the error code.
		res.Status = slowDownStatus
	}
	throttled := isThrottling(res.StatusCode, peekErrorCode(res))
	p.record(sentAt, throttled, retryAfter(res))
	return res, nil
}

// wait returns when the current pause is over. Each request waits a random bit
// longer, so that they do not all arrive at once.
func (p *pacer) wait(ctx context.Context) error {
	p.mu.Lock()
	left := time.Until(p.resumeAt)
	p.mu.Unlock()
	if left <= 0 {
		return nil
	}
	select {
	case <-time.After(left + rand.N(left/4+1)):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// record adapts the pause to an answer. atLeast is the wait that it asked for.
func (p *pacer) record(sentAt time.Time, throttled bool, atLeast time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if sentAt.Before(p.resumeAt) {
		return // The request was under way already, so it says nothing about the pause.
	}
	if !throttled {
		p.pause = 0
		return
	}
	p.pause = min(max(firstPause, 3*p.pause, atLeast), maxPause)
	p.resumeAt = time.Now().Add(p.pause)
}

// peekErrorCode returns the error code of a 503 answer, and leaves the body whole.
func peekErrorCode(res *http.Response) string {
	if res.StatusCode != http.StatusServiceUnavailable {
		return ""
	}
	start, _ := io.ReadAll(io.LimitReader(res.Body, 16<<10)) // The next reader meets the error again.
	res.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), res.Body), res.Body}
	var reply struct{ Code string }
	if xml.Unmarshal(start, &reply) != nil {
		return res.Status
	}
	return reply.Code
}

// retryAfter returns the wait that an answer asks for in seconds, or zero.
func retryAfter(res *http.Response) time.Duration {
	seconds, _ := strconv.ParseUint(res.Header.Get("Retry-After"), 10, 16)
	return time.Duration(seconds) * time.Second
}
