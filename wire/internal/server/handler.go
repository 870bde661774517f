package server

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server/request"
	"github.com/gitkeel/gitkeel/wire/internal/server/upload"
)

// Handler serves requests. It holds only settings, which wire.Server documents.
// What must last from one request to the next is in Shared.
type Handler struct {
	Shared        *Shared
	Hooks         Hooks
	ReachableOnly bool
	Bundles       bool
	Links         LinkOptions
	Logger        *slog.Logger // May be nil.
}

// Hooks are the application's functions, in the order in which a push meets them.
// Any of them may be nil.
type Hooks struct {
	Authorize  func(ctx context.Context, req *Request) error
	Open       func(ctx context.Context, req *Request) (repo *storage.Repository, release func(), err error)
	Create     func(ctx context.Context, req *Request, opts *storage.InitOptions) error
	RefFilter  func(ctx context.Context, req *Request) (visible func(ref string) bool, err error)
	BeforePush func(ctx context.Context, push *IncomingPush) error
	AfterPush  func(ctx context.Context, push *IncomingPush)
	Record     func(ctx context.Context, record Record)
}

// Request is one HTTP request, or one connection of another transport. It converts
// to wire.Request, which documents the fields.
type Request struct {
	Repo       string
	Push       bool
	User       string
	Host       string
	RemoteAddr string
	HTTP       *http.Request
	Protocol   string

	Stateless, AdvertiseOnly bool

	Agent, SessionID string
	ServerOptions    []string
}

// Record describes one finished piece of work. wire.Record documents the fields.
type Record struct {
	Request           Request
	Command           string
	Objects           int
	BytesIn, BytesOut int64
	Shared            bool
	Duration          time.Duration
	Err               error
}

// Shared is the state that all requests of one server have in common.
type Shared struct {
	given  Limits // As the application set them.
	limits Limits // With the defaults filled in. No field is negative.

	running     atomic.Int64 // The number of requests that are being served.
	requestPool request.Pool // Bounds the memory of those requests together.

	linkKey   []byte
	replies   *upload.Cache // Nil if fetches share nothing.
	checksums upload.Checksums
}

// NewShared returns the state for a new server. If linkKey is empty, links are
// signed with a random key.
func NewShared(limits Limits, linkKey []byte) *Shared {
	s := &Shared{given: limits, limits: limits.withDefaults(), linkKey: linkKey}
	s.requestPool.Size = s.limits.TotalRequestBytes
	if s.limits.CacheBytes > 0 {
		s.replies = upload.NewCache(s.limits.CacheBytes)
	}
	if len(s.linkKey) == 0 {
		s.linkKey = []byte(rand.Text())
	}
	return s
}
