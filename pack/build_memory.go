package pack

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Searching needs a core, so more memory than each core can use would not help.
	// The first figure is above what one batch can ask for.
	searchMemoryPerCore = 64 << 20
	readAheadPerCore    = 16 << 20

	// A request this small does not queue behind larger ones if it fits.
	smallGrant = 4 << 20

	// stuckAfter is how long all who hold memory may go without finishing an object
	// before the next in the queue starts anyway. They may be waiting for a source
	// that hangs, which must not stop the packs of other repositories.
	stuckAfter = 2 * time.Second
)

// searchMemory is the total that the builds which share a [Cache] may hold for their
// delta searches. A worker takes a grant before it loads a large object, and gives
// it back as soon as it has to wait for its receiver. So slow receivers hold none,
// and waiting for a grant never changes which deltas are found.
type searchMemory struct {
	readAhead atomic.Int64 // Bytes of results that wait to be written.
	finished  atomic.Int64 // Objects that holders of grants have finished.

	mu      sync.Mutex
	granted int64
	queue   []*grantRequest
}

type grantRequest struct {
	bytes   int64
	granted chan struct{}
}

func cores() int64 { return int64(runtime.GOMAXPROCS(0)) }

func (s *searchMemory) fits(bytes int64) bool { return s.granted+bytes <= searchMemoryPerCore*cores() }

// allowsReadAhead reports whether builds may hold more results than they must.
func (s *searchMemory) allowsReadAhead() bool { return s.readAhead.Load() < readAheadPerCore*cores() }

// contended reports whether anyone is waiting for a grant.
func (s *searchMemory) contended() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.queue) > 0
}

// acquire waits for a grant. Unless it fails, the caller must release it.
func (s *searchMemory) acquire(ctx context.Context, bytes int64) error {
	request := s.grantOrQueue(bytes)
	if request == nil {
		return nil
	}
	for {
		finished := s.finished.Load()
		select {
		case <-request.granted:
			return nil
		case <-ctx.Done():
			s.withdraw(request)
			return ctx.Err()
		case <-time.After(stuckAfter):
			s.grantIfStuck(request, finished)
		}
	}
}

// grantOrQueue returns nil if it could grant the bytes at once.
func (s *searchMemory) grantOrQueue(bytes int64) *grantRequest {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fits(bytes) && (len(s.queue) == 0 || bytes <= smallGrant) {
		s.granted += bytes
		return nil
	}
	request := &grantRequest{bytes, make(chan struct{})}
	s.queue = append(s.queue, request)
	return request
}

func (s *searchMemory) grantIfStuck(request *grantRequest, finishedBefore int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Counting this as progress makes the next in the queue wait a turn of its own.
	if len(s.queue) > 0 && s.queue[0] == request && s.finished.CompareAndSwap(finishedBefore, finishedBefore+1) {
		s.grantFirst()
	}
}

// withdraw ends a request, which may have been granted meanwhile.
func (s *searchMemory) withdraw(request *grantRequest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.queue, request); i >= 0 {
		s.queue = slices.Delete(s.queue, i, i+1)
	} else {
		s.granted -= request.bytes
	}
	s.grantWhatFits()
}

func (s *searchMemory) release(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.granted -= bytes
	s.grantWhatFits()
}

func (s *searchMemory) grantWhatFits() {
	for len(s.queue) > 0 && s.fits(s.queue[0].bytes) {
		s.grantFirst()
	}
}

func (s *searchMemory) grantFirst() {
	s.granted += s.queue[0].bytes
	close(s.queue[0].granted)
	s.queue = slices.Delete(s.queue, 0, 1)
}
