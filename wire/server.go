package wire

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"

	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire/internal/server"
	"github.com/gitkeel/gitkeel/wire/internal/server/listen"
)

// Server serves fetches and pushes. It serves HTTP as an [http.Handler], git://
// with [Server.ServeDaemon], and anything else with [Server.ServeStream].
//
// Only Repos is required. With nothing else set, everyone may fetch and no one may
// push. Do not change or copy a Server once it is in use. It calls its functions
// from many goroutines at once.
type Server struct {
	// Repos finds the repository that a request names.
	Repos Repositories

	// Authorize admits a request by returning nil, and may set its User. It runs
	// before Repos is asked, so a refusal does not tell whether the repository
	// exists. An error that matches [ErrUnauthorized] or [ErrForbidden] is shown
	// to the client. Any other error counts as a failure of the server.
	// If Authorize is nil, fetches are admitted and pushes are not.
	Authorize func(ctx context.Context, req *Request) error

	// Create, if set, is called when an admitted push names a repository that
	// Repos does not have, and should make that repository. It is called only if
	// the push has refs to create, and opts suit those refs. [Dir.Create] can be
	// used here.
	Create func(ctx context.Context, req *Request, opts *storage.InitOptions) error

	// RefFilter, if set, says which refs below "refs/" a request may see and
	// update. The repository's hideRefs settings apply as well. A nil result hides
	// no ref. Objects can still be fetched by id unless ReachableOnly is set.
	RefFilter func(ctx context.Context, req *Request) (visible func(ref string) bool, err error)

	// ReachableOnly makes a fetch treat an object as absent unless it can be
	// reached from a ref that the request may see. That costs a walk when a client
	// wants an object that is not the tip of a ref.
	ReachableOnly bool

	// BeforePush runs when a push has arrived and passed the server's own
	// checks, before anything in the repository changes. It refuses one ref by
	// setting its [RefCommand.Err], and all of them by returning an error.
	BeforePush func(ctx context.Context, push *IncomingPush) error

	// AfterPush runs after a push that has moved at least one ref, while the
	// pusher waits. Its context does not end when the pusher goes away.
	AfterPush func(ctx context.Context, push *IncomingPush)

	// Record is called at the end of every command, and for every refusal.
	Record func(ctx context.Context, record Record)

	// Bundles offers a repository's main pack as a bundle over HTTP, which lets a
	// clone resume. If refs are hidden from a request, it is offered the bundle only
	// if the refs that it sees reach all of it. See [storage.Repository.OpenBundle].
	Bundles bool

	Limits Limits // What clients may cost.
	Links  Links  // How external blobs are offered as downloads.

	// Logger gets the requests that failed. The default is silence.
	Logger *slog.Logger

	once   sync.Once
	shared *server.Shared // Made by the first request.
}

// ServeHTTP serves git's smart HTTP protocol, and the downloads that it links to:
//
//	GET  /REPO/info/refs?service=SERVICE
//	POST /REPO/git-upload-pack
//	POST /REPO/git-receive-pack
//	GET  /REPO/packs/BLOB.pack
//	GET  /REPO/bundles/main.bundle
//
// To serve below a prefix, use [http.StripPrefix]. Leave an [http.Server]'s
// ReadTimeout and WriteTimeout unset, because they would cut long transfers. A
// client that stalls is stopped by [Limits.Idle].
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.handler().ServeHTTP(w, r)
}

// ServeStream holds one conversation, as git-upload-pack or git-receive-pack
// does on its standard input and output. A nil req is a fetch in version 0. If
// ServeStream returns an error, it has told the client, where that was possible.
//
// If ctx ends or the client stalls, ServeStream interrupts in and out by
// closing them, provided they are [io.Closer]s. Otherwise it leaves them open.
func (s *Server) ServeStream(ctx context.Context, req *Request, in io.Reader, out io.Writer) error {
	if req == nil {
		req = &Request{}
	}
	return s.handler().ServeStream(ctx, server.Request(*req), in, out)
}

// ServeDaemon serves the git:// protocol. That has no authentication, so its
// requests have no User. To stop gracefully, close l: ServeDaemon returns nil when
// the last connection has ended. The end of ctx closes both l and the connections.
func (s *Server) ServeDaemon(ctx context.Context, l net.Listener) error {
	return listen.Serve(ctx, l, func(ctx, accepting context.Context, conn net.Conn) {
		s.handler().ServeDaemonConn(ctx, accepting, conn)
	})
}

// handler copies the Server's fields into the form that package server takes.
func (s *Server) handler() *server.Handler {
	s.once.Do(func() {
		s.shared = server.NewShared(server.Limits(s.Limits), s.Links.Key)
	})
	return &server.Handler{
		Shared:        s.shared,
		Hooks:         s.hooks(),
		ReachableOnly: s.ReachableOnly,
		Bundles:       s.Bundles,
		Links:         s.Links.serverOptions(),
		Logger:        s.Logger,
	}
}

// hooks wraps the application's functions so that they take package server's
// types. A function that is nil stays nil. A request is converted as a pointer and
// not copied, so the server and the later hooks see what a hook changes in it.
func (s *Server) hooks() server.Hooks {
	var hooks server.Hooks
	if s.Repos != nil {
		hooks.Open = func(ctx context.Context, req *server.Request) (*storage.Repository, func(), error) {
			return s.Repos.Open(ctx, (*Request)(req))
		}
	}
	if s.Authorize != nil {
		hooks.Authorize = func(ctx context.Context, req *server.Request) error {
			return s.Authorize(ctx, (*Request)(req))
		}
	}
	if s.Create != nil {
		hooks.Create = func(ctx context.Context, req *server.Request, opts *storage.InitOptions) error {
			return s.Create(ctx, (*Request)(req), opts)
		}
	}
	if s.RefFilter != nil {
		hooks.RefFilter = func(ctx context.Context, req *server.Request) (func(ref string) bool, error) {
			return s.RefFilter(ctx, (*Request)(req))
		}
	}
	if s.BeforePush != nil {
		hooks.BeforePush = func(ctx context.Context, push *server.IncomingPush) error {
			return s.BeforePush(ctx, exportPush(push))
		}
	}
	if s.AfterPush != nil {
		hooks.AfterPush = func(ctx context.Context, push *server.IncomingPush) {
			s.AfterPush(ctx, exportPush(push))
		}
	}
	if s.Record != nil {
		hooks.Record = func(ctx context.Context, record server.Record) {
			s.Record(ctx, exportRecord(record))
		}
	}
	return hooks
}
