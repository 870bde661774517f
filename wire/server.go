package wire

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/request"
	"github.com/gitkeel/gitkeel/wire/internal/upload"
)

// Server serves fetches and pushes, over HTTP as an [http.Handler], over git://
// with [Server.ServeDaemon], and over anything else with [Server.ServeStream].
//
// Only Repos is required, and then everyone may fetch and no one may push. Do
// not change or copy a Server once it is in use. It calls its functions from
// many goroutines at once.
type Server struct {
	// Repos finds the repository that a request names.
	Repos Repositories

	// Authorize admits a request by returning nil, and may set its User. It
	// runs before Repos is asked, so a refusal does not tell whether the
	// repository exists. The client is shown an error that matches
	// [ErrUnauthorized] or [ErrForbidden]; any other is the server's failure.
	// If Authorize is nil, fetches are admitted and pushes are not.
	Authorize func(ctx context.Context, req *Request) error

	// Create, if set, makes the repository that an admitted push names and
	// Repos does not have. It is called only when the push has refs to create,
	// with options that suit them. [Dir.Create] fits.
	Create func(ctx context.Context, req *Request, opts *storage.InitOptions) error

	// RefFilter, if set, says which refs below "refs/" a request may see and
	// update, on top of the repository's hideRefs. A nil result hides none.
	// Objects can still be fetched by id unless ReachableOnly is set.
	RefFilter func(ctx context.Context, req *Request) (visible func(ref string) bool, err error)

	// ReachableOnly makes a fetch treat an object as absent unless a ref that
	// the request may see reaches it. It costs a walk for wants that are not
	// the tips of refs.
	ReachableOnly bool

	// BeforePush runs when a push has arrived and passed the server's own
	// checks, before anything in the repository changes. It refuses one ref by
	// setting its [RefCommand.Err], and all of them by returning an error.
	BeforePush func(ctx context.Context, push *IncomingPush) error

	// AfterPush runs once at least one ref has moved, while the pusher waits.
	// Its context does not end when the pusher goes away.
	AfterPush func(ctx context.Context, push *IncomingPush)

	// Record is told of every command and every refusal when it is over.
	Record func(ctx context.Context, record Record)

	// Bundles offers a repository's main pack as a bundle over HTTP, which lets
	// a clone resume. Where refs are hidden, it is offered only to a request whose
	// refs reach all of it. See [storage.Repository.OpenBundle].
	Bundles bool

	Limits Limits // What clients may cost.
	Links  Links  // How external blobs are offered as downloads.

	// Logger gets the requests that failed. The default is silence.
	Logger *slog.Logger

	once      sync.Once
	limits    Limits
	linkKey   []byte
	replies   *upload.Cache
	checksums upload.Checksums
	running   atomic.Int64
	requests  request.Pool
}

// Repositories resolves requests to repositories. [Dir] and [Single] are ready-made.
type Repositories interface {
	// Open returns the repository that req names, which must stay open until
	// release is called. If there is none, the error matches
	// [storage.ErrNotRepository]. Fetches share work only if they get the same
	// Repository, so keep it open between requests.
	Open(ctx context.Context, req *Request) (repo *storage.Repository, release func(), err error)
}

// Single returns Repositories that answer every name with repo, and never close it.
func Single(repo *storage.Repository) Repositories { return singleRepo{repo} }

type singleRepo struct{ repo *storage.Repository }

func (s singleRepo) Open(context.Context, *Request) (*storage.Repository, func(), error) {
	return s.repo, func() {}, nil
}

// Request is one HTTP request, or one connection of another transport. The
// server fills it in, except that the caller of [Server.ServeStream] does.
type Request struct {
	// Repo is the repository's name, such as "team/app.git". The server trims
	// the slashes around it, and refuses backslashes, control characters and
	// the elements "", "." and "..".
	Repo string

	// Push tells git-receive-pack, which writes, from git-upload-pack.
	Push bool

	// User is who the transport or [Server.Authorize] found the client to be.
	User string

	Host       string        // The server's name as the client gave it, if it did.
	RemoteAddr string        // The client's network address, if it has one.
	HTTP       *http.Request // Nil on other transports. Leave its body alone.

	// Protocol is the value of GIT_PROTOCOL, such as "version=2".
	Protocol string

	// Stateless and AdvertiseOnly are git's --stateless-rpc and
	// --advertise-refs, the two halves of a conversation over HTTP.
	Stateless, AdvertiseOnly bool

	// The server sets these from each command as it arrives, which is after
	// Authorize. They are the client's word.
	Agent, SessionID string
	ServerOptions    []string
}

// Record describes one finished piece of work.
type Record struct {
	Request Request

	// Command is "advertise", "ls-refs", "fetch", "object-info", "bundle-uri",
	// "push" or "download". It is empty if the request failed before naming one.
	Command string

	Objects           int   // In the pack that was sent, or received and completed.
	BytesIn, BytesOut int64 // Without the transport's own framing.
	Shared            bool  // The pack was built for an identical fetch.
	Duration          time.Duration
	Err               error // Refs that a push was refused are not an error.
}

// Limits bound what clients can cost. Zero selects a field's default, and a
// negative value lifts the limit. A refusal names the field.
//
// Git's keys http.maxRequestBuffer (for fetches) and receive.maxInputSize replace
// the defaults of RequestBytes and PushBytes, and can lower a value that is set.
type Limits struct {
	Requests     int           // Served at once. 1,024.
	Idle         time.Duration // How long one read or write may wait for the client. 10 minutes.
	RequestBytes int64         // Of one request after gunzip, without a pushed pack. 128 MiB.
	PushBytes    int64         // Of a pushed pack. 64 GiB.
	Wants        int           // Objects or refs that one request asks for. 2,097,152.
	Haves        int           // Haves in one request, and likewise shallow commits. 1,048,576.
	Prefixes     int           // In one ls-refs. 262,144.
	Commands     int           // Refs that one push updates. 1,048,576.

	// TotalRequestBytes bounds the sum of the requests that are served at once,
	// counting each beyond its first 256 KiB. 256 MiB.
	TotalRequestBytes int64

	// CacheBytes is the memory for replies that identical fetches share, of
	// which one reply gets at most a quarter. 128 MiB. Negative shares nothing.
	CacheBytes int64
}

func (s *Server) init() {
	s.once.Do(func() {
		const unlimited = 1<<31 - 1
		l := s.Limits
		s.limits = Limits{
			Requests:     serveLimit(l.Requests, 1<<10, unlimited),
			Idle:         serveLimit(l.Idle, 10*time.Minute, 1<<62),
			RequestBytes: serveLimit(l.RequestBytes, 128<<20, 1<<62),
			PushBytes:    serveLimit(l.PushBytes, 64<<30, 1<<62),
			Wants:        serveLimit(l.Wants, 2<<20, unlimited),
			Haves:        serveLimit(l.Haves, 1<<20, unlimited),
			Prefixes:     serveLimit(l.Prefixes, 1<<18, unlimited),
			Commands:     serveLimit(l.Commands, 1<<20, unlimited),
		}
		s.requests.Size = serveLimit(l.TotalRequestBytes, 256<<20, 1<<62)
		if budget := serveLimit(l.CacheBytes, 128<<20, 0); budget > 0 {
			s.replies = upload.NewCache(budget)
		}
		if s.linkKey = s.Links.Key; len(s.linkKey) == 0 {
			s.linkKey = []byte(rand.Text())
		}
	})
}

func serveLimit[T ~int | ~int64](value, ifZero, ifNegative T) T {
	switch {
	case value == 0:
		return ifZero
	case value < 0:
		return ifNegative
	}
	return value
}
